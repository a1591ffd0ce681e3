"""Words for which quantile a plot draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

_MOST_LISTED = 5  # More quantiles are given by their range.


class Naming(NamedTuple):
    """What some fits of one model estimate."""

    qs: list[float]
    noun: str  # "quantile" or "M-quantile"
    has_effects: bool

    @classmethod
    def of(cls, fits: Sequence[Any]) -> Naming:
        """Return the naming of these results."""
        model = fits[0].model
        has_effects = bool(model.design.layout.z_names)
        if not model.continuous_effects:  # A mixture of one component has none.
            has_effects = any(fit.record.solution.estimates.cov_re.any() for fit in fits)
        noun = "quantile" if model.fits_quantiles else "M-quantile"
        return cls([fit.q for fit in fits], noun, has_effects)

    @property
    def plain(self) -> str:
        """Such as ``0.1, 0.5 and 0.9 quantiles``."""
        *firsts, last = (f"{q:g}" for q in self.qs)
        if not firsts:
            return f"{last} {self.noun}"
        if len(self.qs) > _MOST_LISTED:
            return f"{firsts[0]} to {last} {self.noun}s"
        return f"{', '.join(firsts)} and {last} {self.noun}s"

    @property
    def typical(self) -> str:
        """The curve with the random effects at zero."""
        return f"{self.plain} of a typical group" if self.has_effects else self.plain

    @property
    def own(self) -> str:
        """The curve with each group's predicted effects."""
        return f"{self.plain} of each group" if self.has_effects else self.plain

    @property
    def marginal(self) -> str:
        """The curve over the population of groups, which is a quantile in every model."""
        if not self.has_effects and self.noun == "quantile":
            return self.plain
        return f"The model's marginal {self._replace(noun='quantile').plain}"
