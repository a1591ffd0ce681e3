"""The nonlinear quantile mixed model, by maximum likelihood or by Laplace's approximation.

Row j of group i has

    y_ij = eta(phi_ij) + e_ij,    phi_ij = A_ij beta + B_ij b_i,    b_i ~ N(0, Psi),

where eta is a known curve with parameters phi, and e is asymmetric Laplace with q-th quantile zero:

    f(y_ij | b_i) = q (1 - q) / sigma * exp(-rho_q(y_ij - eta(phi_ij)) / sigma)

These are equations 8 to 10 of Galarza, Castro, Louzada and Lachos, cited here as "Galarza", and
4 and 5 of Geraci (2019). We write b = L u with u standard normal and Psi = L L', so that a singular
covariance is an ordinary point.

=========  =========  =========  ===========================================================
Here       Galarza    Geraci     In the code
=========  =========  =========  ===========================================================
q          p          tau        `q`
rho_q      rho_p      rho_tau    `check_loss`
eta        eta        f          `Curve.function`
phi        phi        phi        `Curve.parameters`
A, B       A, B       F, G       `sample.x`, `sample.z`; `Curve.x_owner` and `Curve.z_owner`
                                 say which element of phi each column belongs to
beta       beta_p     beta_tau   `beta` or `params`, of length `p`
b          b          u          `effects`, of length `k`
Psi        Psi        Sigma_tau  `cov_re`
L, u                             `root`, `u`
sigma      sigma      sigma_tau  `scale`
omega                 omega      `SmoothedLoss.omega`
=========  =========  =========  ===========================================================

The optimizer moves `theta`, which holds beta, L and log(sigma) in standardized coordinates. A name
such as `by_root` is a derivative with respect to `root`. Each group's log-likelihood is multiplied
by its weight, which the formulas leave out.

Maximum likelihood, ``method="ml"``, is `solver.NonlinearProblem.solve`. The papers do not maximize
the likelihood directly: docs/methods.md describes this method, and our departures from them.

1. Start from a pooled fit (`pooled.least_squares`) and a few EM steps of the normal model
   (`coordinates.CurveCoordinates.mean_fit`).
2. Find each group's posterior mode (`peaks.approximation_at_mode`), look for higher ones
   (`peaks.second_peaks`), and put a Student proposal there (`proposal.PosteriorApproximation`).
3. Take the log-likelihood and its scores by importance sampling, Galarza's equations 20 and 21
   (`importance.integrate`, called by `likelihood.SimulatedLikelihood`).
4. Maximize it by BFGS (`solver._quasi_newton`), and then by Newton steps (`solver._newton`) on the
   observed information (`information.derivatives`).
5. Warn if the curve jumps or is hardly identified (`diagnostics.curve_alarms`).

Geraci's estimator, ``method="laplace"``, is `laplace.LaplaceProblem.solve`. From the same start:

1. Smooth the check loss over a width omega, equations 7 and 8 (`modes.SmoothedLoss`).
2. Find each group's conditional mode, equations 9 to 12 (`modes.find_modes`).
3. Maximize Laplace's approximation with sigma profiled out, equations 13 and 14
   (`laplace.ProfileLikelihood`).
4. Halve omega, and repeat while the exact likelihood rises (`laplace._shrink_omega`).

With no random effects the fit is `pooled.quantile_regression`. Galarza's SAEM is in
`qmix.solvers.stochastic`.

Read `curve`, `solver`, `likelihood`, `importance`, `proposal` and `information` for maximum
likelihood, then `modes` and `laplace` for Geraci's estimator. `pooled` and `coordinates` give the
start, and `peaks` and `diagnostics` guard against awkward curves.
"""
