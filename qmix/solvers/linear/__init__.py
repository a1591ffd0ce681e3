"""The linear quantile mixed model with one grouping factor, fitted by maximum likelihood.

Equation numbers are those of Galarza, Lachos and Bandyopadhyay (2017). The model is theirs, but
the likelihood is integrated and maximized directly: their SAEM is in `solvers.stochastic`.
So the normal mixture (3, 4, 10) and the EM steps (11 to 15) have no counterpart in this folder.

The model
---------
For row j of group i, with the check loss rho_q(r) = r (q - 1{r < 0}):

    Q_q(y_ij | b_i) = x_ij' beta + z_ij' b_i                                                (8)
    f(y_ij | b_i) = q (1 - q) / sigma * exp(-rho_q(y_ij - x_ij' beta - z_ij' b_i) / sigma)  (9)
    l = sum_i w_i log integral prod_j f(y_ij | b_i) f(b_i) db_i                             (16)

The effects are b_i = L u_i, so their covariance is Psi = L L'. The entries of u_i are independent
with variance one: normal as in the paper, or Laplace. The paper has no weights w_i.

Notation
--------
=========  ==========  ==========================================================================
Paper      Here        In the code
=========  ==========  ==========================================================================
p          q           `q`, the quantile
k, q       p, k        `Coordinates.p`, `Coordinates.k`: the numbers of fixed and random effects
n, n_i     n, n_i      `Sample.n_groups`, `Sample.sizes`
y, x, z    y, x, z     `Sample` in the data's units, `Coordinates.panel` standardized
beta_p     beta        `Estimates.params`; standardized, `theta[:p]`
Psi        Psi         `Estimates.cov_re`
alpha      alpha       `theta[p:-1]`, from which `Structure.root` gives the standardized L
sigma      sigma       `Estimates.scale`; standardized, `exp(theta[-1])`
b_i        b_i         Its posterior mean is `Solution.effects`
theta      theta       (beta, alpha, log sigma), standardized: see `shared.coordinates`
none       u_i         Its posterior mean and covariance are `Moments.mean` and `Moments.cov`
u_ij       none        The paper's exponential mixing variables, which only EM needs
l_o        l           `Solution.llf`; standardized, `Value.total`
=========  ==========  ==========================================================================

`Sample`, `Estimates`, `Solution` and `Structure` are in `qmix.core`, `Moments` in
`integrals.shared.group`, and `Value` in `shared.ascent`. A *replicate* is the fit to a bootstrap
sample: it has looser tolerances, one start and no standard errors.

The method
----------
`solver.LinearProblem.solve` runs steps 2 to 7.

1. Standardize the response and both designs: `shared.coordinates.Coordinates`.
2. Start from the normal model's fit, moved to the quantile of its errors: `Coordinates.start`.
3. With several effects, maximize the expectation propagation (EP) approximation to l by BFGS:
   `maximization.maximize_ep`, on `MarginalLikelihood.approximate`. ``method="ep"`` does this
   even for one effect, and skips steps 4 and 5. Its `llf`, effects and standard errors still come
   from l itself, at EP's maximum.
4. Maximize l itself: `maximization.maximize`, on `MarginalLikelihood.exact`. The integral is in
   closed form along one direction, and by quadrature along any others (`integrals.exact`).
5. Confirm by the observed information that the point is a maximum, and go on if it is not:
   `maximization.confirm_maximum`, on `MarginalLikelihood.curvature`.
6. If the effects are weak, compare with the fit that has none (1): `LinearProblem._solve_from`, on
   `shared.quantile_regression`. With several effects and few groups, look for other maxima:
   `LinearProblem._other_starts`.
7. Give the scores and the information, by Louis' or Oakes' identity, for the standard errors:
   `MarginalLikelihood.derivatives`. Rows that no effect reaches get a kernel estimate:
   `MarginalLikelihood._find_kinks`.

The standard errors themselves, with the sandwich and its correction for leverage, are computed by
`inference.covariance.analytic`. The test that groups differ is in `inference.clustering`, and the
Wald test across quantiles, `test_equality`, is in `results.process`.

Geraci and Bottai's (2014) estimator replaces the integral by a sum over a fixed grid, and starts
from the fit above: `fixed_grid.GridProblem.solve`.

Read `solver`, `maximization`, `likelihood` and `fixed_grid`, in that order.
"""
