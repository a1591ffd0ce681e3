"""Saved results. See ``docs/storage.md``."""
