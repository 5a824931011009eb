"""Implicit differentiation at an answer: the derivative rule, its active set and its linear solve."""
