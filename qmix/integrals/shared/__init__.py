"""What the kernels of several methods share, and the linear model's integral.

The integral
------------
Row j of a group is ``y_j = x_j' beta + z_j' L u + error``. The errors are independent and
asymmetric Laplace, with scale sigma and q-th quantile zero. The k standardized effects u are
independent, of variance one, and normal or Laplace. The likelihood of a group of n rows is

    C * integral of exp(-kappa u'u / 2 - sum_j h_j(e_j)) du,      e_j = r_j - a_j' u.

Each ``exp(-h_j(e_j))`` is a *factor* of the integrand (no grouping factor is meant). Its *penalty*
h_j is linear on each side of a kink at zero, and psi_j is the penalty's derivative. A row's penalty
is its check loss over sigma. Normal effects have kappa = 1. Laplace effects have kappa = 0, and add
one factor each, with the penalty ``sqrt(2) |u_c|``.

A row weight v_j raises a row's density to that power. It multiplies the row's penalty, and so its
psi_j, and the row counts v_j times in C and in the score for log(sigma).

The score is the posterior mean of the complete-data score. Summed over the rows, and in this order:

    for beta          x_j E[psi_j]
    for L[r, c]       z_jr E[psi_j u_c]
    for log(sigma)    E[h_j] - 1

Notation
--------
======================  ================================================  ========================
Symbol                  Meaning                                           In the code
======================  ================================================  ========================
y, x, z                 The response and the two designs                  `Panel`
beta, L, sigma, q       The parameters; the effects' covariance is L L'   `Point` (L is `root`)
r_j = y_j - x_j' beta   The residual at u = 0                             `Factors.resid`
a_j = L' z_j            How u enters the residual                         `Factors.loading`
q / sigma               psi_j where e_j > 0                               `Factors.slope_above`
(1 - q) / sigma         Minus psi_j where e_j < 0                         `Factors.slope_below`
E[psi_j], E[psi_j u]    What a row's score needs                          `psi`, `psi_u`
kappa                   The curvature of minus the log-prior              `curvature`
log C                   The densities' constants                          `log_constant`
E[u], Cov[u]            The posterior mean and covariance                 `Moments.mean`, `.cov`
======================  ================================================  ========================

Reading order
-------------
1. `group`: the records above, a group's factors, and a row's score.
2. `normal_tails`: the integral of a normal density times an exponential, over a half-line.
3. `rules`: quadrature nodes for the directions that have no closed form.
"""
