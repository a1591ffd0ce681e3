"""Group likelihoods, scores and posterior moments, and the compiled kernels behind them.

A group's likelihood is its rows' density, with the effects u integrated out:

    L_i = integral of p(u) * prod_j p(y_ij | u) du.

The same integrand, divided by L_i, is the posterior of u. Everything here takes arrays and the
parameters at one point. Maximizing is left to `qmix.solvers`.

Reading order
-------------
==================  ===============================================================================
`shared`            The linear model's integrand, and the notation that the next three use
`fixed_grid`        That integral as a sum over one grid of effects: the simplest method
`propagation`       A normal approximation to the posterior, for one grouping factor or several
`exact`             The integral in closed form along lines, and by quadrature across them
`normal_mixture`    Deconvolution's integral, in which the errors are a mixture of normal laws
`curves`            A nonlinear model's curve at draws of the effects, for importance sampling
`finite_mixture`    Effects that take a few values, so that the integral is a sum
==================  ===============================================================================

Reading a kernel
----------------
Python calls a `@kernel`, which calls functions marked `@step` or `@inlined` (see
`qmix.runtime.compiled`). None of them may allocate. So they are written as loops, and write to
records of scratch arrays that the caller makes once for a chunk of groups. Such arrays fit the
largest group, and `count` says how much of them is in use. The compiler may fuse a product with a
sum, so regrouping an expression, even across statements, can change its last bit.
"""
