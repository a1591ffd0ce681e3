"""The stochastic family."""
