"""The linear model's exact likelihood."""
