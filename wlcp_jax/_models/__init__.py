"""Problems stated as a WLCP, with their answers read back."""
