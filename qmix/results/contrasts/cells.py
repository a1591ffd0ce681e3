"""The cells of an interaction of factors, as rows of the fixed design."""

from __future__ import annotations

import numpy as np

from qmix.formula.syntax.text import split
from qmix.results.contrasts.sums import coded
from qmix.results.contrasts.variables import Variables, crossed, variable_of
from qmix.results.protocols import Model


def _factors(term: str) -> list[str]:
    return [piece.strip() for _, piece in split(term, ":")]


def interactions(model: Model) -> dict[str, tuple[list[str], list[int]]]:
    """Return each term of several factors: their variables, and the columns that only they set."""
    if (coding := model.design.coding) is None:
        return {}
    names = {tuple(columns): name for name, columns in model.design.layout.terms.items()}
    found = {}
    start = 0
    for matrix in coding.fixed:
        terms = {term: [start + at for at in places] for term, places in matrix.terms.items()}
        known = {factor for factor in matrix.levels if variable_of(factor) in coding.kinds}
        for term, columns in terms.items():
            factors = _factors(term)
            if len(factors) > 1 and set(factors) <= known and tuple(columns) in names:
                lower = [at for other, at in terms.items() if set(_factors(other)) <= set(factors)]
                own = [column for places in lower for column in places]
                found[names[tuple(columns)]] = [variable_of(factor) for factor in factors], own
        start += len(matrix.names)
    return found


def cells_of(model: Model, term: str) -> tuple[list[str], np.ndarray]:
    """Return each cell's label, and its row of the design with every other term at zero."""
    names, columns = interactions(model)[term]
    variables = Variables(model)
    cells = crossed({name: variables.levels(name) or [] for name in names})
    others = variables.frame.iloc[:1].drop(columns=names)
    x = coded(model, cells.merge(others, how="cross")).x
    rows = np.zeros_like(x)
    rows[:, columns] = x[:, columns]
    return [":".join(map(str, cell)) for cell in cells.itertuples(False)], rows
