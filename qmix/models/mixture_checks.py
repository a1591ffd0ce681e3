"""Whether a design can support a mixture, and its analytic errors."""

from __future__ import annotations

import numpy as np

from qmix.core.classes import class_design
from qmix.core.sample import Sample
from qmix.errors import DataError, FormulaError, OptionError, listed
from qmix.formula.checks import check_constant_in_groups
from qmix.formula.coding import Coding
from qmix.formula.design import Design, Layout
from qmix.formula.tables.size_and_rank import check_rank

_MOST_COMPONENTS = 30
# These three bound where the sandwich holds its level. See docs/mixtures.md.
_FEW_GROUPS = 100
_GROUPS_PER_ROW = 400  # For a covariate of the groups. Longer groups make rival maxima sharper.
_LEAST_CORRELATION = 0.25  # Within groups, at which a covariate counts as one of the groups.


def check_components(design: Design, most: int) -> None:
    """Raise an error that names the cause, unless this many components can be fitted."""
    assert design.rows is not None
    sample = design.rows.sample
    layout = design.layout
    if most > min(sample.n_groups, _MOST_COMPONENTS):
        raise DataError(
            f"There are {most} components for {sample.n_groups} groups. A mixture cannot have "
            f"more components than groups, or more than {_MOST_COMPONENTS}."
        )
    x = np.linalg.qr(sample.x)[0]
    left = sample.z - x @ (x.T @ sample.z)
    if (outside := np.linalg.norm(left, axis=0) > 1e-7 * np.linalg.norm(sample.z, axis=0)).any():
        raise FormulaError(
            f"The random effect {listed(np.array(layout.z_names)[outside])} must be a fixed "
            "effect too. Locations are centred, and their mean needs a coefficient."
        )
    between = [
        name
        for name, columns in layout.terms.items()
        if (sample.x[:, columns] == sample.by_row(sample.x[sample.offsets[:-1]][:, columns])).all()
    ]
    if most > 1 and sum(len(layout.terms[name]) for name in between) + most - 1 > sample.n_groups:
        raise DataError(
            f"The term {listed([name for name in between if name != 'Intercept'])} is aliased "
            "with the locations: it already gives nearly every group a level of its own. "
            "Remove it, or use fewer components."
        )
    if design.coding is not None and design.coding.classes:
        _check_class_covariates(design.coding, layout, sample, most)


def _check_class_covariates(coding: Coding, layout: Layout, sample: Sample, most: int) -> None:
    if most == 1:
        raise OptionError("class_formula= needs classes to predict, so n_components of 2 or more.")
    check_constant_in_groups(coding, sample, layout.labels)
    names = coding.classes[0].names
    if (size := (most - 1) * len(names)) >= sample.n_groups:
        raise DataError(
            f"With {most} components, class_formula has {size} log odds for {sample.n_groups} "
            "groups. Use fewer terms or levels, or fewer components."
        )
    check_rank(class_design(sample.extra, sample.offsets[:-1]), names, "class_formula")


def _varies_between_groups(sample: Sample) -> np.ndarray:
    """Tell which columns of x have a share of their variance between groups well over chance's."""
    x = sample.x - sample.x.mean(axis=0)
    between = (sample.by_group(x) ** 2 / sample.sizes[:, None]).sum(axis=0)
    total = (x**2).sum(axis=0)
    chance = (sample.n_groups - 1) / (len(x) - 1)
    least = chance + _LEAST_CORRELATION * (1 - chance)
    return (np.ptp(sample.x, axis=0) > 0) & (between > (1 - 1e-9) * least * total)


def doubt_of_curvature(layout: Layout, sample: Sample) -> str | None:
    """Return why the curvature at one maximum does not show how the estimates vary.

    A group's class is often near certain, given the coefficients. Yet a covariate of the groups
    can trade places with the classes, and another sample would put the top on another maximum.
    """
    groups = sample.weights.sum() if layout.weighting == "frequency" else sample.n_groups
    names = np.array(layout.x_names)[_varies_between_groups(sample)]
    if len(names) and groups < _GROUPS_PER_ROW * sample.sizes.mean():
        return (
            f"{listed(names, 3)} differs between groups, and so can trade places with the classes"
        )
    return "there are few groups to place the classes" if groups < _FEW_GROUPS else None
