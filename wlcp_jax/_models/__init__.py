"""The public problems. Each model poses its problem as a WLCP, and reads the answer back in its own terms."""
