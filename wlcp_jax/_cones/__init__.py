"""Where a variable lives. The methods, the test and the derivative know it only through these classes."""
