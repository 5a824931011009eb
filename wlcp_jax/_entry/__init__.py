"""Reads and checks the input and the options, and makes the call that every entry point shares."""
