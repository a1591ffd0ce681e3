"""Opening saved results."""

from __future__ import annotations

from os import PathLike
from typing import Any

from qmix.errors import StorageError
from qmix.models.base import GroupedModel
from qmix.models.counts import TweedieQuantileMixed
from qmix.models.linear import LinearQuantileMixed
from qmix.models.mixture import MQuantileMixture, QuantileMixture
from qmix.models.nonlinear import NonlinearQuantileMixed
from qmix.results import storage
from qmix.results.attributes import Fit
from qmix.results.process import QuantileProcess

_CLASSES: tuple[type[GroupedModel], ...] = (
    LinearQuantileMixed,
    NonlinearQuantileMixed,
    QuantileMixture,
    MQuantileMixture,
    TweedieQuantileMixed,
)


def load(path: str | PathLike[str]) -> Any:
    """Open results written by ``save``, in this release or any earlier one.

    Opening runs nothing in the file. Prediction on new data runs its formula, so predict only
    from files that you trust.

    Parameters
    ----------
    path : path

    Returns
    -------
    QuantileResults or QuantileProcess

    Raises
    ------
    StorageError
        If the file is cut off, damaged, or from a newer release.
    """
    content = storage.read(path)
    cls = next((cls for cls in _CLASSES if cls.kind == content["model"]), None)
    if cls is None:
        raise StorageError(f"{path} holds a {content['model']!r} model. Upgrade qmix to open it.")
    model = cls.from_design(content["design"], content["options"])
    results = [model.results(Fit(**fit)) for fit in content["fits"]]
    return QuantileProcess(results) if content["process"] else results[0]
