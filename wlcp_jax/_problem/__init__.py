"""A problem in standard form: its scaling, its termination test and its certificates."""
