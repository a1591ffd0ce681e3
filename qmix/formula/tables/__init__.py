"""Columns as people bring them, and the checks on them."""
