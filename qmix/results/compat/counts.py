"""MixedLM's counts of parameters, which its model and its results both have."""

from __future__ import annotations

from qmix.results.protocols import Saveable


class EffectCounts:
    """How many effects of each kind a model has."""

    def _counted(self) -> Saveable:
        """Return the model."""
        raise NotImplementedError

    def _vc_columns(self) -> dict[str, list[int]]:
        return self._counted().specification.by_name().get("components", {})

    @property
    def k_fe(self) -> int:
        """The number of fixed effects."""
        return len(self._counted().design.layout.x_names)

    @property
    def k_re(self) -> int:
        """The number of random effects, apart from ``vc_formula``'s. They lead in `cov_re`."""
        in_components = sum(map(len, self._vc_columns().values()))
        return len(self._counted().design.layout.z_names) - in_components

    @property
    def k_re2(self) -> int:
        """The number of entries in a triangle of their covariance."""
        return self.k_re * (self.k_re + 1) // 2

    @property
    def k_vc(self) -> int:
        """The number of components in ``vc_formula``."""
        return len(self._vc_columns())
