"""patsy's ways to ask for contrasts, in formulaic's terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import patsy
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import (
    Contrasts,
    PolyContrasts,
    SumContrasts,
    TreatmentContrasts,
)

from qmix.errors import listed
from qmix.formula.engine import CustomContrasts, CustomTreatment

_PATSY_CLASSES = {
    name: getattr(patsy, name)
    for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff", "ContrastMatrix")
}
_STORED_KEY = "patsy's contrast"  # The key that marks a dict as the stored form of one.


def _place(level: Any, levels: Sequence[Hashable]) -> int:
    """Return the place of a level. A whole number that is no level is a place, from 0."""
    if level in levels:
        return levels.index(level)
    whole = isinstance(level, Integral) and not isinstance(level, bool)
    if whole and -len(levels) <= int(level) < len(levels):
        return int(level) % len(levels)
    raise ValueError(f"{listed([level])} is not among the levels, nor the place of one")


class _Treatment(CustomTreatment):
    @CustomTreatment.override
    def reference_place(self, levels: Sequence[Hashable]) -> int:
        return _place(self.base, levels)


@dataclass
class _PatsyContrasts(CustomContrasts):
    """The columns that one of patsy's objects gives, or any object with the same two methods."""

    FACTOR_FORMAT = "{name}{field}"
    FACTOR_FORMAT_REDUCED = "{name}{field}"

    coder: Any

    def _coded(self, levels: Sequence[Hashable], reduced_rank: bool) -> patsy.ContrastMatrix:
        coder = self.coder
        for option in ("reference", "omit"):  # patsy takes no numpy integer for a place.
            if type(coder) in _PATSY_CLASSES.values() and getattr(coder, option, None) is not None:
                coder = type(coder)(levels[_place(getattr(coder, option), levels)])
        if not isinstance(coder, patsy.ContrastMatrix):
            code = coder.code_without_intercept if reduced_rank else coder.code_with_intercept
            coder = code(list(levels))
        if len(coder.matrix) != len(levels):
            raise ValueError(f"the contrasts have {len(coder.matrix)} rows, not one for each level")
        return coder

    @CustomContrasts.override
    def contrast_matrix(self, levels: Sequence[Hashable], reduced_rank: bool) -> np.ndarray:
        return self._coded(levels, reduced_rank).matrix

    @Contrasts.override
    def get_coding_column_names(
        self, levels: Sequence[Hashable], reduced_rank: bool = True
    ) -> Sequence[Hashable]:
        # patsy names these two otherwise, and an import must not change what a name means.
        if reduced_rank and type(self.coder) is patsy.Diff:
            return [f"[D.{level}]" for level in levels[1:]]
        if reduced_rank and type(self.coder) is patsy.Poly:
            return [f"[{name}]" for name in PolyContrasts().get_coding_column_names(levels)]
        return self._coded(levels, reduced_rank).column_suffixes

    @Contrasts.override
    def get_coefficient_row_names(
        self, levels: Sequence[Hashable], reduced_rank: bool = True
    ) -> Sequence[Hashable]:
        return ["Intercept"] * reduced_rank + [*self.get_coding_column_names(levels, reduced_rank)]


def treatment(reference: Any = None) -> Contrasts:
    """Return contrasts of each level with the reference, by default the first."""
    return TreatmentContrasts() if reference is None else _Treatment(reference)


def sum_to_zero(omit: Any = None) -> Contrasts:
    """Return contrasts of each level but one, by default the last, with the mean of all."""
    return SumContrasts() if omit is None else _PatsyContrasts(patsy.Sum(omit))


def polynomial(scores: Any = None) -> Contrasts:
    """Return orthogonal polynomials in the levels' scores, by default evenly spaced."""
    return PolyContrasts(None if scores is None else list(scores))


def categories(
    data: Any, contrasts: Any = None, levels: Any = None, *, contrast: Any = None, **options: Any
) -> Any:
    """Mark values as categories. This is ``C``, with either library's name for the contrasts."""
    if contrast is not None and contrasts is not None:
        raise ValueError("give the contrasts once")
    coder = contrasts if contrast is None else contrast
    if isinstance(coder, _PatsyClass):
        coder = _PATSY_CLASSES[coder.name]
    if callable(coder):
        coder = coder()
    if isinstance(coder, patsy.ContrastMatrix) or hasattr(coder, "code_without_intercept"):
        coder = _PatsyContrasts(coder)
    elif not isinstance(coder, Contrasts | dict | None) and np.ndim(coder) != 2:
        raise ValueError("the contrasts must be such as Sum or Treatment('a'), or a matrix")
    return TRANSFORMS["C"](data, coder, levels=levels, **options)


CONTRASTS: dict[str, Any] = {
    "C": categories,
    "factor": categories,
    "Treatment": treatment,
    "Sum": sum_to_zero,
    "Poly": polynomial,
    "Helmert": TRANSFORMS["Helmert"],
    "Diff": TRANSFORMS["Diff"],
    "ContrastMatrix": patsy.ContrastMatrix,
}


@dataclass(frozen=True)
class _PatsyClass:
    """One of patsy's classes. A call of it means what it would without the import."""

    name: str

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return CONTRASTS[self.name](*arguments, **options)


def storable(value: Any) -> Any:
    """Return one of patsy's classes or objects, which refuse to be pickled, as plain values."""
    for name, kind in _PATSY_CLASSES.items():
        if value is kind:
            return {_STORED_KEY: name}
        if type(value) is kind:
            return {
                _STORED_KEY: name,
                "options": {key: _without_arrays(option) for key, option in vars(value).items()},
            }
    return value


def _without_arrays(option: Any) -> Any:
    return np.asarray(option).tolist() if np.ndim(option) else option


def restored(value: Any) -> Any:
    """Undo `storable`."""
    if not (isinstance(value, dict) and _STORED_KEY in value):
        return value
    name = value[_STORED_KEY]
    return _PATSY_CLASSES[name](**value["options"]) if "options" in value else _PatsyClass(name)
