"""The options of MixedLM's and QuantReg's `fit`. Each has its meaning, or is refused."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qmix.errors import OptionError, UnknownOption, check_choice, warn
from qmix.formula.design import Design
from qmix.inference import sparsity
from qmix.results.base import QuantileResults
from qmix.results.compat.counts import EffectCounts
from qmix.results.process import QuantileProcess

_OPTIMIZERS = ("bfgs", "lbfgs", "cg", "ncg", "newton", "nm", "powell", "basinhopping", "minimize")
_OWN_SEARCH = "qmix has its own search, and reports in `converged` whether it reached the maximum."
_NO_OPTIMIZER = (
    "names one of scipy's optimizers, but here method= chooses the estimator, such as 'ml' or "
    f"'deconvolution'. {_OWN_SEARCH} Leave it out."
)
_OWN_STOP = "Each method has its own rule for stopping. Leave it out; maxiter= limits the search."
_NO_PENALTY = "qmix fits no such penalties. Leave it out."
_NO_VALUE = object()


class _Only(NamedTuple):
    """The one value of an option that says what qmix does, and why there is no other."""

    value: object
    reason: str


_FIXED = {
    "reml": _Only(
        False,
        "REML removes the fixed effects from a normal likelihood, and a quantile model has no "
        "counterpart. The fit is by maximum likelihood: leave it out, or pass reml=False.",
    ),
    "niter_sa": _Only(0, f"{_OWN_SEARCH} Leave it out."),
    "do_cg": _Only(True, f"{_OWN_SEARCH} To stay at start_params, pass maxiter=0."),
    "fe_pen": _Only(None, _NO_PENALTY),
    "cov_pen": _Only(None, _NO_PENALTY),
    "free": _Only(
        None,
        "For independent effects, make the model with cov_struct='diagonal', or give them terms "
        "of their own in vc_formula. To hold a coefficient fixed, use offset() in the formula.",
    ),
    "full_output": _Only(False, "The search is always recorded, in mle_retvals['trace']."),
    "retall": _Only(False, "The search is always recorded, in mle_retvals['trace']."),
    "disp": _Only(False, "Pass progress=True for a bar, and see mle_retvals afterwards."),
    "use_t": _Only(True, "Tests use t. For the normal law, call t_test(..., use_t=False)."),
    "p_tol": _Only(_NO_VALUE, _OWN_STOP),
    "gtol": _Only(_NO_VALUE, _OWN_STOP),
}


class TheirOptions(NamedTuple):
    """What statsmodels' options ask of a fit."""

    maxiter: int | None
    vcov: str | None  # QuantReg's kind of errors, if any of its three options was given.
    kernel: str
    bandwidth: str
    unknown: dict[str, Any]


def read_options(
    design: Design, method: Any, maxiter: int | None, cov_type: Any, given: Mapping[str, Any]
) -> TheirOptions:
    """Take statsmodels' options out of those that `fit` does not name."""
    rest = dict(given)
    for name in [name for name in rest if name in _FIXED]:
        value = rest.pop(name)
        only = _FIXED[name]
        if not (value is only.value or (np.isscalar(value) and value == only.value)):
            raise UnknownOption(f"{name}={value!r:.40} is not available. {only.reason}")
    if any(_are_optimizers(method)):
        raise OptionError(f"method={method!r} {_NO_OPTIMIZER}")
    if "max_iter" in rest and maxiter is not None:
        raise OptionError("max_iter= is another name for maxiter=. Give one of them.")
    maxiter = rest.pop("max_iter", maxiter)
    asked = [name for name in ("vcov", "kernel", "bandwidth") if name in rest]
    vcov = rest.pop("vcov", "robust")
    kernel = rest.pop("kernel", sparsity.USUAL_KERNEL)
    bandwidth = rest.pop("bandwidth", sparsity.USUAL_RULE)
    if asked:
        _check_plain(design, asked[0], cov_type)
        check_choice("vcov", vcov, ("robust", "iid"))
        check_choice("kernel", kernel, sparsity.KERNELS)
        check_choice("bandwidth", bandwidth, sparsity.RULES)
    return TheirOptions(maxiter, vcov if asked else None, kernel, bandwidth, rest)


def _are_optimizers(method: Any) -> list[bool]:
    names = method if isinstance(method, list | tuple) else [method]
    return [str(name).lower() in _OPTIMIZERS for name in names]


def without_optimizer(method: Any) -> Any:
    """Return None for MixedLM's optimizers, which are only ways to reach the default's maximum."""
    if set(_are_optimizers(method)) != {True}:
        return method
    warn(f"method={method!r} is not used. It {_NO_OPTIMIZER}")
    return None


def unpacked_start(model: EffectCounts, start_params: Any) -> Any:
    """Return the fixed effects of MixedLM's packed vector, and any other start as it is."""
    packed = model.k_fe + model.k_re2 + model.k_vc
    is_vector = isinstance(start_params, np.ndarray | list | tuple)
    if not (
        is_vector and packed > model.k_fe and np.array(start_params, object).shape == (packed,)
    ):
        return start_params
    warn(
        f"start_params is read as MixedLM's packed vector. Only its first {model.k_fe} values, the "
        "fixed effects, are used: its variances are in units of a normal error's."
    )
    return start_params[: model.k_fe]


def _check_plain(design: Design, option: str, cov_type: Any) -> None:
    if cov_type is not None:
        raise OptionError(f"{option}= and cov_type= both choose the standard errors. Give one.")
    if not sparsity.applies(design):
        raise OptionError(
            f"{option}= asks for QuantReg's errors, which hold only for independent rows with no "
            "weights. Leave it out: the default sandwich allows for groups and weights."
        )


def with_kernel_errors(fitted: Any, options: TheirOptions) -> Any:
    """Return results, or a process, with QuantReg's standard errors in place of the sandwich."""
    if isinstance(fitted, QuantileProcess):
        return QuantileProcess([with_kernel_errors(each, options) for each in fitted])
    assert isinstance(fitted, QuantileResults) and options.vcov is not None
    fit = fitted.record
    sample = fitted.model.sample
    estimates = fit.solution.estimates
    density = sparsity.estimate(sample, estimates, options.kernel, options.bandwidth)
    p = len(estimates.params)
    cov = np.diag(np.diag(fit.uncertainty.cov))
    cov[:p, :p] = sparsity.covariance(sample, estimates, density.sparsity, options.vcov == "iid")
    uncertainty = replace(fit.uncertainty, cov_type=f"kernel-{options.vcov}", cov=cov)
    settings = replace(fit.settings, kernel=options.kernel, bandwidth=options.bandwidth)
    return type(fitted)(fitted.model, replace(fit, uncertainty=uncertainty, settings=settings))
