"""Group integrals when the errors are a mixture of normals that move with the covariates.

    L_i = integral of  prod_j f(y_ij - z_ij' L u | x_ij) phi(u) du
    f(e | x) = sum_c pi_c N(e; x' mu_c, sd(x' s_c)^2)

The effects are ``L u``, with u standard normal. Read the files in this order:

1. `rows`: the parameters, and one row's log f and derivatives. No other kernel step knows f.
2. `lattice`: the nodes, and how they follow each group's posterior.
3. `likelihood`: the kernel, which gives log L_i and its scores, or the nodes and their weights.
4. `integrator`: the same along a search, with scores corrected for the lattice's error.
5. `posterior`: the nodes and weights, as a `qmix.core.posterior.Posterior`.
"""
