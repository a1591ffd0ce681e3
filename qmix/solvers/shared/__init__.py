"""What several families of solvers share.

=====================  ==================================================================
`coordinates`          The standardized parameters theta, and their starting values
`mean_fit`             The normal mixed model's rough fit, from which those starts come
`ascent`               BFGS for a log-likelihood, and the record of its iterations
`quantile_regression`  The fit with no random effects, by an interior point method
`residuals`            Weighted quantiles, and the kernel estimate of the density at zero
`piles`                Responses that pile up at one value
`marginal`             Quantiles with the random effects integrated out
=====================  ==================================================================
"""
