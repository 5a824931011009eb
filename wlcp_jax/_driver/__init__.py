"""Chooses the stages of a solve, and takes a batch through them on each platform."""
