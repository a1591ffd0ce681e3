"""The counts family."""
