"""The list of stages, and how a batch goes through it on each platform."""
