"""Expectation propagation, for one grouping factor and for several."""
