"""From a CVXPY model to the data of a QP or a cone program, and back."""
