"""The rows that ``subset=`` picks."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from qmix.errors import DataError, OptionError, listed
from qmix.formula.tables.lookup import aligned


def subset_places(subset: Any, table: pd.DataFrame) -> np.ndarray:
    """Return the places of the rows of ``table.loc[subset]``, in that order."""
    if callable(subset):
        subset = subset(table)
    if isinstance(subset, str) or not (isinstance(subset, slice) or types.is_list_like(subset)):
        cure = f"data.eval({subset!r})" if isinstance(subset, str) else "data['age'] > 40"
        raise OptionError(
            "subset= takes True or False for each row, or labels of the data's index, not "
            f"{subset!r}. Write subset={cure}."
        )
    if isinstance(subset, slice):
        places = _labelled(subset, table)
    elif isinstance(subset, pd.DataFrame) or getattr(subset, "ndim", 1) != 1:
        raise OptionError("subset= must have one dimension: True or False by row, or labels.")
    else:
        values = subset if isinstance(subset, pd.Series) else pd.Series(list(subset))
        is_mask = types.infer_dtype(values, skipna=True) == "boolean"
        places = _masked(subset, table) if is_mask else _labelled(list(values), table)
    if not len(places):
        raise DataError(f"subset= keeps none of the {len(table)} rows.")
    return places


def _masked(mask: Any, table: pd.DataFrame) -> np.ndarray:
    """Return the places where the mask holds. As in pandas and R, a missing value does not."""
    if not isinstance(mask, pd.Series):
        mask = list(mask)
    elif mask.index.is_unique and table.index.isin(mask.index).all():
        mask = mask.reindex(table.index)
    column = aligned("subset", mask, table).astype("boolean")
    return np.flatnonzero(column.to_numpy(dtype=bool, na_value=False))


def _labelled(labels: list[Any] | slice, table: pd.DataFrame) -> np.ndarray:
    if isinstance(labels, list) and len(labels) == len(table) > 2 and set(labels) <= {0, 1}:
        raise OptionError(
            "subset= holds only 0 and 1, which would be read as labels, and repeat two rows. "
            "Convert it with .astype(bool)."
        )
    try:
        return pd.Series(np.arange(len(table)), table.index).loc[labels].to_numpy()
    except (KeyError, TypeError, pd.errors.IndexingError):
        absent = (
            [labels]
            if isinstance(labels, slice)
            else [label for label in labels if label not in table.index]
        )
        raise DataError(
            f"subset= holds {listed(absent)}, which the data's index does not. It takes labels, "
            "as data.loc does. For places, pass data.index[places]."
        ) from None
