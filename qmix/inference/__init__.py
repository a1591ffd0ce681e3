"""How far to trust estimates: covariance estimators, the bootstrap, and parallel execution."""
