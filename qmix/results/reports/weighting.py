"""What a reader must be told about row weights. The figures behind it are in docs/weights.md."""

from __future__ import annotations

from qmix.core.records import Estimates
from qmix.formula.design import Layout

_SMALL_GROUP = 10  # Effective rows for each effect. With 4 the tails keep most of a sample's bias.
_TAIL = 0.3

_ON_DROPOUT = (
    "The row weights look like weights for dropout: groups differ in size, and share one row's "
    "weight, as of a first visit. With a bar term such weights add bias, where the effects alone "
    "allow for dropout that depends on earlier responses. Leave out the weights, or leave out the "
    "bar term and pass groups=."
)
_WITHOUT_BARS = (
    "A fit with groups= and no bar term, for the population's quantile, has no such bias."
)


def _has_small_groups(layout: Layout) -> bool:
    weighting = layout.row_weighting
    if weighting is None or weighting.within is None:
        return False
    factors = layout.factors
    effects = len(layout.z_names) if factors is None else factors.widths[factors.finest]
    return weighting.effective_size < _SMALL_GROUP * effects


def warnings_of(layout: Layout, estimates: Estimates) -> list[str]:
    """Return the ways in which a fit with row weights misleads."""
    if (weighting := layout.row_weighting) is None:
        return []
    warnings = []
    if weighting.dominated:
        warnings.append(
            f"A few huge row weights dominate the fit. The largest is {weighting.largest:.0f} "
            f"times the mean, and the {layout.n_rows} rows are worth about "
            f"{weighting.effective_rows:.0f} of equal weight. The estimates follow those few rows, "
            "and the errors may be too small. Check the weights, and try capping them."
        )
    in_tail = round(min(estimates.q, 1 - estimates.q), 9) < _TAIL
    # A law of the errors that is fitted too can grow a narrow peak on each group's heaviest row.
    fits_law = estimates.own is not None
    if weighting.like_dropout:
        warnings.append(_ON_DROPOUT)
    elif _has_small_groups(layout) and (in_tail or fits_law):
        warnings.append(
            f"With their row weights, the groups of {weighting.within} are worth about "
            f"{weighting.effective_size:.0f} rows each, which is too few for "
            f"{'deconvolution' if fits_law else 'a quantile this far from the median'}. Each "
            "group's effects follow its heaviest rows, so the estimates can be off by several "
            f"standard errors, and keep most of the bias that the weights are for. {_WITHOUT_BARS}"
        )
    return warnings


def notes_of(layout: Layout) -> list[str]:
    """Say how the row weights were scaled, and what follows from that."""
    if (weighting := layout.row_weighting) is None:
        return []
    where = "over all rows" if weighting.within is None else f"in each group of {weighting.within}"
    notes = [
        f"Row weights are scaled to a mean of one {where}, and the errors take them as known. The "
        "log-likelihood is a weighted one, so AIC and BIC are only a rough guide."
    ]
    if weighting.within is not None:
        small = " In groups this small they make the effects' variance too large."
        notes.append(
            "What a group's row weights have in common is lost in that scaling: a group's own "
            "weight goes in weights=. With a bar term, row weights do not correct for dropout."
            f"{small * _has_small_groups(layout)}"
        )
    return notes
