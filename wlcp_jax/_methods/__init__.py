"""The loop, and the methods that can end a solve with any status."""
