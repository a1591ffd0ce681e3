"""A response that the formula takes the logarithm of."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from qmix.formula.coding import Coding
from qmix.formula.syntax.text import inside, split
from qmix.inference.quantities import Transform

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}
_NUMBER = r"\d+\.?\d*(?:e-?\d+)?|\.\d+"


class Logged(NamedTuple):
    """The left side ``log_base(name + shift)``."""

    name: str
    base: float = math.e
    shift: float = 0.0

    @property
    def inverse(self) -> Transform:
        """From the left side to `name`. A rising function carries quantiles to quantiles."""
        return Transform(self._value, self._slope)

    def _value(self, logs: np.ndarray) -> np.ndarray:
        return self.base**logs - self.shift

    def _slope(self, logs: np.ndarray) -> np.ndarray:
        return math.log(self.base) * self.base**logs


def logged_response(coding: Coding) -> Logged | None:
    """Read the formula's left side, if it is one logarithm."""
    text = str(coding.response).strip()
    if text.startswith("I("):
        text = (inside(text[1:], "(") or text).strip()
    call = re.fullmatch(r"(np\.|numpy\.)?(log1p|log10|log2|log)(\(.*\))", text, re.DOTALL)
    if call is None or (arguments := inside(call[3], "(")) is None:
        return None
    function = call[2]
    numpys = getattr(np, function)
    if not call[1] and coding.scope.get(function, numpys) is not numpys:
        return None  # The caller's own function of that name may do anything.
    name, *rest = (piece.strip() for _, piece in split(arguments, ","))
    base = _BASES[function]
    if rest:
        given = re.fullmatch(rf"(?:base *= *)?({_NUMBER})", rest[0])
        if given is None or (base := float(given[1])) <= 1:
            return None
    shift = float(function == "log1p")
    pieces = [piece.strip() for _, piece in split(name, "+")]
    numbers = [piece for piece in pieces if re.fullmatch(_NUMBER, piece)]
    if len(pieces) == 2 and len(numbers) == 1:
        shift += float(numbers[0])
        name = pieces[1 - pieces.index(numbers[0])]
    return Logged(name.strip("`") if name.count("`") == 2 else name, base, shift)
