"""The kinds of matrix `M`. Each knows how to apply itself, and how to solve with `M + diag(d)`."""
