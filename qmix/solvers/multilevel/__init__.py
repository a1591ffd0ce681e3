"""The linear model with several grouping factors, nested or crossed.

Row j lies in level l(f, j) of each factor f. At the quantile q,

    y_j = x_j' beta + sum_f z_fj' b_{f, l(f, j)} + e_j,    b_fl = L_f u_fl,    u_fl ~ N(0, I)

and e_j has the asymmetric Laplace density ``q (1 - q) / sigma exp(-rho_q(e_j) / sigma)``, where
rho_q is the check loss. With all the standardized effects in one vector u, ``e_j = r_j - a_j' u``.

The likelihood is an integral over u that does not split into small groups. Expectation propagation
(EP) approximates it: each row's density is replaced by a *site*
``exp(nu_j e_j - tau_j e_j^2 / 2)``, which makes the posterior of u normal, with a sparse precision
Q. The estimates maximize that approximation. The method follows no one paper; "Several factors" in
docs/methods.md describes it.

Each e_j also gets a little normal noise, the *jitter*, which rounds the density's kink where no
effect does. *Standard form* is the rescaling of `qmix.solvers.shared.coordinates`.

Notation
--------
================  ===========================================  =================================
Symbol            Meaning                                      In the code
================  ===========================================  =================================
y, x, z           The data, in standard form                   ``coordinates.panel``
w_j               The weight of the row's outermost group      ``coordinates.row_weights``
l(f, j)           Each row's level of each factor              ``hierarchy.levels``
beta, L, sigma    The parameters; L has the L_f as its blocks  ``beta``, ``root``, ``scale``
theta             beta, L's free entries, and log sigma        ``theta``
r_j               y_j - x_j' beta                              ``terms.resid``
a_j               z_j' L, placed at the row's own effects      ``terms.loading``
tau_j, nu_j       The site                                     ``site_precision``, ``site_shift``
Q                 I + sum_j tau_j a_j a_j'                     ``posterior.factorization``
E[u | y]          The posterior mean                           ``posterior.mean``
Q^-1              The posterior covariance, on Q's pattern     ``posterior.cov``, a flat array
1 - var(u_i | y)  An effect's reliability, which is its df     ``posterior.reliability()``
J                 Minus the derivative of E[u | y] in beta     ``sensitivity``
x_j - J' a_j      What the effects do not absorb of x_j        ``adjusted_design``
================  ===========================================  =================================

Steps
-----
`solver.MultilevelProblem.solve` runs the fit.

1. Find which factors are nested, and order the effects so that Q stays sparse:
   `hierarchy.Hierarchy`. Its ``chain`` is eliminated level by level and its ``crossed`` factors
   form the dense corner (`sparse.factorize`). Takahashi's recurrence is in `sparse.invert`.
2. Start from a normal mixed model for the mean: `coordinates.MultilevelCoordinates.mean_fit`.
3. At each theta, bring the sites to their fixed point (`JointPosterior.propagate`), and take the
   log-likelihood and its gradient there: `likelihood.EPLikelihood.evaluate`.
4. Maximize by BFGS (`solver.MultilevelProblem._maximize`), from the rough information of
   `likelihood.EPLikelihood.curvature`.
5. Set negligible entries of L to zero: `coordinates.MultilevelCoordinates.zero_negligible`.
6. Correct the reported log-likelihood for EP's error: `likelihood.EPLikelihood.error_in_finest`.
7. Predict each level's effects: `effects.predicted_effects`.
8. Take the information (`information.observed_information`) and the scores of the sandwich:
   `standard_errors.derivatives`. The sandwich's units are chosen before the fit, by
   `standard_errors.cluster_of`. If they are not independent, `standard_errors._SplitScore` splits
   the score, and its ``factor_part`` applies G / (G - c).

The sandwich itself, and Satterthwaite's degrees of freedom, are in `qmix.inference.covariance`.

Read `solver` first, and then `hierarchy`, `coordinates`, `likelihood`, `effects`, `information` and
`standard_errors`. EP itself, with `JointPosterior`, is in
`qmix.integrals.propagation.several_factors`, and its matrix algebra in `sparse` beside it.
"""
