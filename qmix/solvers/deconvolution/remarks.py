"""What a fit by deconvolution must say about itself."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg

from qmix.core.sample import Sample
from qmix.solvers.deconvolution.error_law import NormalMixtureLines
from qmix.solvers.deconvolution.first_step import FirstFit
from qmix.solvers.deconvolution.responses import ROWS_FOR_A_GLANCE
from qmix.solvers.shared.piles import Pile, find_piles

_AT_FLOOR = 1.5  # Times the floor, which an SD approaches but never reaches.
_MOST_MASS_AT_FLOOR = 0.1  # Less may be a few rows that happen to agree.
_MOST_PULLED_IN_SHARE = 0.2  # Of the rows beyond the quantile. With more, it comes near them.

_MOST_CENSORED = 0.5  # Of the curvature. With more, a typical group's quantile is past the limit.
_MOST_CENSORED_IN_PART = 0.65
_DENSITY_RIDGE = 1e-3  # Of the mean density. It keeps the curvature positive definite.

_EVERYWHERE = "This quantile"
_SOMEWHERE = "At some values of the covariates, this quantile"
_AMONG_ZEROS = (
    "{where} lies among the zeros. The response's quantile is then zero, and the coefficients only "
    "extend the fitted law of the errors below all that is seen. Prefer a higher q."
)
_AMONG_CENSORED = (
    "{where} lies among the censored values, where only the fitted law of the errors "
    "speaks for it. No data can check that law there, and the standard errors do not allow for it "
    "being wrong. Prefer a q that is clear of the limit."
)
_COLLAPSED = (
    "Part of the errors' law is as narrow as is allowed, as happens when responses are tied or "
    "pile up at a limit. Check the standard errors with bootstrap()."
)
_PILED = (
    "{share:.0%} of the responses {are}, as at a detection limit. Deconvolution "
    "takes that for a spike in the errors and shrinks the effects to fit it, which can move every "
    "quantile by several standard errors. {cure}"
)
_DECLARE_LIMIT = "If it stands for all values beyond a limit, pass {option} to the model."
_DECLARE_ROUNDING = (
    "If the responses are rounded, pass the step as rounding= to the model. Otherwise use "
    "method='ml', at a q clear of that value."
)
_DECLARE_TO_LQMM = (
    "If it stands for all values beyond a limit, or is a rounded one, fit the logarithm by lqmm, "
    "which takes left=, right= and rounding=."
)
_PULLED_IN = (
    "{count} of the responses lie so far out that they were pulled in while the errors' law was "
    "fitted. A quantile that reaches them is not to be trusted."
)
_SPIKY = (
    "The errors' law has peaks too narrow to integrate well, so the sandwich errors may be far "
    "out. Use bootstrap(){compare}."
)
_SPIKY_LINES = _SPIKY.format(compare=", and compare the fit with method='ml'")


def among_censored(sample: Sample, density: np.ndarray, x: np.ndarray) -> tuple[str, ...]:
    """Warn if censored rows decide the quantile, overall or in some part of the design.

    The loss's curvature is ``sum_j density_j x_j x_j'``, for weighted densities at the quantile.
    The censored rows' share of it is how far the fitted law speaks in place of the data.
    """
    if sample.reach is None or not (censored := np.isinf(sample.reach).any(axis=1)).any():
        return ()
    density = density + _DENSITY_RIDGE * density.mean() + np.finfo(float).tiny
    parts = linalg.eigvalsh((x.T * (density * censored)) @ x, (x.T * density) @ x)
    if density @ censored > _MOST_CENSORED * density.sum():
        return (_AMONG_CENSORED.format(where=_EVERYWHERE),)
    if parts[-1] > _MOST_CENSORED_IN_PART:
        return (_AMONG_CENSORED.format(where=_SOMEWHERE),)
    return ()


def in_words_of_logs(alarms: tuple[str, ...], latent: Sample) -> tuple[str, ...]:
    """Reword the alarms of a fit to the `latent` logarithm of counts or amounts.

    Its censored rows are zeros, its values are not the user's, and its model has other options.
    """
    if not alarms:
        return alarms
    reworded = {
        _AMONG_CENSORED.format(where=where): _AMONG_ZEROS.format(where=where)
        for where in (_EVERYWHERE, _SOMEWHERE)
    }
    reworded[_SPIKY_LINES] = _SPIKY.format(compare="")
    for pile in _exact_piles(latent):
        reworded[_on_pile(pile)] = _PILED.format(
            share=pile.share, are="have one value", cure=_DECLARE_TO_LQMM
        )
    return tuple(reworded.get(alarm, alarm) for alarm in alarms)


def _exact_piles(sample: Sample) -> list[Pile]:
    """Return the piles among the exact responses, with their shares of all the rows."""
    exact = sample.is_exact
    return [each._replace(share=each.share * exact.mean()) for each in find_piles(sample.y[exact])]


def _on_pile(pile: Pile) -> str:
    cure = _DECLARE_LIMIT.format(option=pile.option) if pile.at_end else _DECLARE_ROUNDING
    return _PILED.format(share=pile.share, are=f"are exactly {pile.value:g}", cure=cure)


class Remarks:
    """The notes and alarms for one sample, whose first step saw the responses `pulled_in`."""

    def __init__(self, sample: Sample, pulled_in: np.ndarray) -> None:
        self._sample = sample
        self._n_pulled_in = int((pulled_in != sample.y).sum())

    def on(
        self, fit: FirstFit, lines: NormalMixtureLines, q: float
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the notes and the alarms of a fit at `q`."""
        collapsed = self._collapsed(lines)
        notes = [_COLLAPSED] if collapsed else []
        alarms = [_SPIKY_LINES] if fit.outcome == "converged" and not fit.lattice_agrees else []
        # A pile between the ends does harm only once a component has collapsed on it.
        if piles := [each for each in self._piles if each.at_end or collapsed]:
            alarms.append(_on_pile(max(piles, key=lambda each: each.share)))
        if count := self._n_pulled_in:
            near = count > _MOST_PULLED_IN_SHARE * min(q, 1 - q) * len(self._sample.y)
            (alarms if near else notes).append(_PULLED_IN.format(count=count))
        return tuple(notes), tuple(alarms)

    def sits_on_a_limit(self, lines: NormalMixtureLines) -> bool:
        """Tell whether the law has collapsed where responses pile up at an end, as `on` warns."""
        return self._collapsed(lines) and any(each.at_end for each in self._piles)

    @cached_property
    def _piles(self) -> list[Pile]:
        return _exact_piles(self._sample)

    def _collapsed(self, lines: NormalMixtureLines) -> bool:
        """Tell whether many of the rows' errors fall in components that the floor holds open."""
        law = lines.error_law(self._sample.thinned(ROWS_FOR_A_GLANCE).x)
        at_floor = law.sds < _AT_FLOOR * lines.floor
        return len(law.masses) > 1 and bool((at_floor @ law.masses).mean() > _MOST_MASS_AT_FLOOR)
