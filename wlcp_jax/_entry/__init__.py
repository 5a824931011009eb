"""Input, options, and the call that every entry point makes."""
