"""The deconvolution estimator: quantile regression of the response less its effects.

For row j of group i,

    y_ij = z_ij' b_i + e_ij,    b_i ~ N(0, L L'),    the q-th quantile of e_ij is x_ij' beta.

The *error* e is thus all of the response but its effects. The estimator has no paper: see
"Deconvolution" in ``docs/methods.md``. Its first step fits the whole law of the errors,

    f(e | x) = sum_c pi_c N(e; x' mu_c, sd(x' s_c)^2),

by maximum penalized likelihood. Its second step reads only the posterior that this gives:

    beta = argmin sum_ij w_i E[rho_q(y_ij - x_ij' beta - z_ij' b_i) | y_i].

==========  ===================================================================
Notation    In the code
==========  ===================================================================
y, x, z, w  ``Sample.y``, ``.x``, ``.z``, ``.weights``
L, u        ``root``, and standard normal effects, with ``b = L u``
L_i         Group i's likelihood, not a root: ``moments.loglik`` is its log
mu, s, pi   ``means``, ``spreads``, ``masses``: a line or a number a component
sd          ``floored_sd``, which keeps an SD above ``floor``
theta       The first step's coordinates: see ``Family``
beta        ``beta`` in standard form, and ``params`` in the data's units
rho_q       The check loss, ``r (q - [r < 0])``
==========  ===================================================================

=========================================  ====================================================
Step                                       Computed by
=========================================  ====================================================
Pull wild responses in                     ``responses.pulled_in``
The shared and the free family of laws     ``family.Family.parameters``
The weak prior, which is the penalty       ``family.Family.penalty``
The penalized likelihood and its scores    ``likelihood.PenalizedLikelihood.evaluate``
Maximize it, for one family of laws        ``first_step.FirstStep._maximize``
Choose the family by BIC                   ``first_step.FirstStep.select``
The score test for the free family         ``first_step.FirstStep._worth_freeing``
Refine the lattice                         ``first_step.FirstStep._fit_finely``
Each group's posterior                     ``likelihood.PenalizedLikelihood.posterior``
The expected check loss, and its minimum   ``second_step.ExpectedCheckLoss``, ``minimize``
The sandwich of both steps                 ``standard_errors.stacked_derivatives``
=========================================  ====================================================

Read `solver` first, which joins the steps. Then `error_law` (the fitted f, and the posterior of
any rows) with `normal_mixture` (its closed forms); `family`, `likelihood` and `first_step`, with
`responses` and `starts`; `second_step`; `standard_errors`; and `remarks`. Another model supplies
what `protocols` lists, and a subclass of ``solver.TwoSteps``, as `curves` does. Two nested
factors are in `nested`.

The first step's integrals are in `qmix.integrals.normal_mixture`: ``floored_sd`` in `rows`, the
nodes in `lattice`, and Stein's control variates in `integrator`. The second step's, with the
blurring of the nodes, are in `qmix.integrals.check_loss`.

A ``level`` is how fine a lattice is, from 0. The *sketch*, at -1, is where searches begin.
*Standard form* is the rescaling of `qmix.solvers.shared.coordinates`.
"""
