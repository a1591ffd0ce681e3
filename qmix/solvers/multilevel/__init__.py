"""The multilevel family."""
