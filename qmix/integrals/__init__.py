"""Group likelihoods, scores and posterior moments, and the compiled kernels behind them."""
