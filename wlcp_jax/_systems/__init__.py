"""One file for each way to apply `M` and to solve with `M + diag(d)`."""
