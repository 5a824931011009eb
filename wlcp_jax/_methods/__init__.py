"""The interface of every method, the robust interior-point method, and the paper's full-Newton methods."""
