"""Expectation propagation (EP), for one grouping factor and for several.

The approximation
-----------------
`qmix.integrals.shared` states the integrand: a prior times factors ``exp(-h_j(e_j))``, one for each
row's residual e_j. EP replaces each factor by a *site*

    exp(nu_j e_j - tau_j e_j^2 / 2),

which makes the posterior normal. In turn, a site is removed (leaving the *cavity*), the true factor
is put in its place (the *tilted* law), and the site is reset so that the approximation has the
tilted mean and variance. The factors are log-concave, so no tau_j is negative. At the fixed point
the approximate log-likelihood is stationary in the sites, which makes its score analytic.

Notation
--------
==============  ================================================  ================================
Symbol          Meaning                                           In the code
==============  ================================================  ================================
tau_j, nu_j     A site                                            `precision`, `shift`
m, S            The approximate posterior mean and covariance     `mean`, `cov`
m_j, v_j        The mean and variance that they give to e_j       `resid_mean`, `resid_var`
c_j, w_j        The same in the cavity                            `cavity_mean`, `cavity_var`
Z_j             The integral of the cavity times the factor       `Tilted.mass`, `Tilted.exponent`
==============  ================================================  ================================

Steps, for one grouping factor
------------------------------
1. Combine the prior and the sites into m and S: `one_factor._combine`.
2. For each site, take m_j and v_j (`one_factor._residual_law`), remove the site (`site.cavity`),
   put in the factor (`site.tilt`), and update the site, m and S: `one_factor._sweep`.
3. Sweep until the sites settle; then take the log-likelihood and the score:
   `one_factor._propagate`.

Several grouping factors tie the groups together. The sites are the same, but all are updated at
once, and the effects have one sparse precision matrix.

Reading order
-------------
`site`, `one_factor`, `several_factors`, and `sparse` for the linear algebra of the last.
"""
