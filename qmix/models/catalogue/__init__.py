"""Each family's table of methods."""
