"""Data, and yardsticks that share no code with the package."""

import numpy as np
import pandas as pd
from scipy import integrate, special


def panel_data(seed=0, groups=40, rows=6, slope=0.6, intercept=1.0, balanced=False):
    """Return y = 1 + 0.5 t + x + arm + effects + normal errors."""
    rng = np.random.default_rng(seed)
    sizes = np.full(groups, rows) if balanced else rng.integers(rows // 2, rows + 1, groups)
    group = np.repeat(np.arange(groups), sizes)
    t = np.concatenate([np.arange(size) for size in sizes]).astype(float)
    effects = rng.standard_normal((groups, 2)) * [intercept, slope]
    data = pd.DataFrame({"id": group, "t": t, "x": rng.standard_normal(len(t))})
    data["arm"] = np.array(["a", "b", "c"])[group % 3]
    data["y"] = 1 + 0.5 * t + data.x + group % 3 + effects[group, 0] + effects[group, 1] * t
    data["y"] += rng.standard_normal(len(t))
    return data


def log_density(resid, scale, q):
    """The asymmetric Laplace log-density."""
    return np.log(q * (1 - q) / scale) - resid / scale * (q - (resid < 0))


def log_prior(u, normal):
    """The log-density of standardized effects."""
    if normal:
        return -0.5 * u**2 - 0.5 * np.log(2 * np.pi)
    return -np.sqrt(2) * np.abs(u) - 0.5 * np.log(2)


def one_effect_moments(resid, loading, scale, q, normal=True):
    """Return a group's log-likelihood and the mean and variance of u, by QUADPACK between kinks."""

    def log_integrand(u):
        return log_density(resid - loading * u, scale, q).sum() + log_prior(u, normal)

    knots = resid[loading != 0] / loading[loading != 0]
    knots = np.unique(np.r_[knots, np.linspace(-60, 60, 241)])
    logs = np.array([log_integrand(u) for u in knots])
    peak, centre = logs.max(), knots[logs.argmax()]
    live = np.flatnonzero(np.maximum(logs[1:], logs[:-1]) > peak - 45)
    moments = sum(
        integrate.quad_vec(
            lambda u: np.exp(log_integrand(u) - peak) * (u - centre) ** np.arange(3),
            knots[piece],
            knots[piece + 1],
            epsrel=1e-11,
        )[0]
        for piece in live
    )
    mean = moments[1] / moments[0]
    return peak + np.log(moments[0]), centre + mean, moments[2] / moments[0] - mean**2


def lattice_moments(log_likelihood, k, points, normal=True):
    """Return a log-integral, and the mean of u, on a lattice that closes in on the posterior.

    `log_likelihood` maps values of u, shape (m, k), to the group's log-density at each.
    """
    centre, shape = np.zeros(k), np.eye(k)
    for count in (*[min(points, 41)] * 7, points):
        axis = np.sinh(np.linspace(-3, 3, count)) * 1.5
        nodes = np.stack(np.meshgrid(*[axis] * k), axis=-1).reshape(-1, k)
        volume = np.log(np.sqrt(nodes**2 + 1.5**2) * 6 / (count - 1)).sum(axis=1)
        u = centre + nodes @ shape.T
        terms = np.nan_to_num(log_likelihood(u), nan=-np.inf) + log_prior(u, normal).sum(axis=1)
        terms += volume + np.linalg.slogdet(shape)[1]
        shares = special.softmax(terms)
        centre = shares @ u
        cov = ((u - centre).T * shares) @ (u - centre)
        shape = np.linalg.cholesky(cov + 0.02 * shape @ shape.T)
    return special.logsumexp(terms), centre


def lattice_llf(y, groups, curve, cov, scale, q, points=101, normal=True):
    """Return a model's log-likelihood. `curve(rows, b)` has a row for each row of effects b."""
    values, vectors = np.linalg.eigh(cov)
    root = vectors * np.sqrt(values.clip(0)) if normal else np.sqrt(np.diag(np.diag(cov)))
    root = root[:, np.abs(root).max(axis=0) > 0]
    total = 0.0
    for label in pd.unique(groups):
        rows = np.flatnonzero(groups == label)

        def log_likelihood(u, rows=rows):
            with np.errstate(all="ignore"):
                return log_density(y[rows] - curve(rows, u @ root.T), scale, q).sum(axis=1)

        total += lattice_moments(log_likelihood, root.shape[1], points, normal)[0]
    return total


def linear_llf(res, points=101):
    """Return the log-likelihood at a linear fit's estimates."""
    model = res.model
    fixed, z = model.exog @ res.params.to_numpy(), model.exog_re
    return lattice_llf(
        model.endog,
        model.groups,
        lambda rows, b: fixed[rows] + b @ z[rows].T,
        res.cov_re.to_numpy(),
        res.scale,
        res.q,
        points,
        model.options["re_dist"] == "normal",
    )


def jacobian(function, at, steps):
    """Central differences, with a column for each argument."""
    steps = np.broadcast_to(steps, np.shape(at))
    columns = [np.subtract(function(at + step), function(at - step)) for step in np.diag(steps)]
    return np.stack(columns, axis=-1) / (2 * steps)


def hessian(function, at, steps):
    return jacobian(lambda point: jacobian(function, point, steps), at, steps)
