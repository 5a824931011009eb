"""The one derivative rule, and its linear solve."""
