"""A curve as a list of operations on registers, and the interpreter that runs it.

A register is a row of numbers, one for each draw of a block. In order, the registers hold the
curve's parameters, the data's columns, the constants, and then the result of each operation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmix.integrals.curves.elementary import exp_and_expm1, log
from qmix.runtime.compiled import inlined, step

BLOCK = 128  # Draws. A usual curve's registers then fit the processor's first cache.
_CACHE_LINE = 8  # Numbers.

# The operations, on a, b and c. The first are vectorized.
ADD = 0
SUBTRACT = 1
MULTIPLY = 2
DIVIDE = 3
CHAIN = 4  # A product that is zero if either factor is, even if the other is not finite.
EXP = 5
EXPM1 = 6
LOG = 7
SQRT = 8
LESS = 9
EQUAL = 10
MINIMUM = 11
WHERE = 12  # b if a else c
POWER = 13  # a^b, given c = exp(b log(a)), which is that unless a is negative.
LOG1P = 14
SIN = 15
COS = 16
TAN = 17
SINH = 18
COSH = 19
TANH = 20
ARCSIN = 21
ARCCOS = 22
ARCTAN = 23
ERFC = 24


class Code(NamedTuple):
    """A program, as kernels take it."""

    operations: np.ndarray  # (operations, 4): what to do, and the registers of a, b and c
    outputs: np.ndarray  # The registers of the curve, and of its slope by each parameter.
    n_inputs: int  # The registers before the first operation's.
    n_for_value: int  # The first operations. The rest are only for the slopes.


class Registers(NamedTuple):
    """One thread's scratch arrays."""

    values: np.ndarray  # (registers, at least BLOCK)
    is_new: np.ndarray  # Whether each has changed since the program last ran.
    is_wide: np.ndarray  # Whether each can differ between draws.


class Program(NamedTuple):
    """A curve's code, with what its inputs are."""

    code: Code
    columns: tuple[str, ...]
    constants: np.ndarray
    depends: np.ndarray  # (registers, parameters): whether each changes with each parameter.

    @property
    def compares(self) -> bool:
        """Whether the curve's value rests on a comparison."""
        operations = self.code.operations[: self.code.n_for_value, 0]
        return bool(np.isin(operations, (LESS, EQUAL, WHERE)).any())

    def registers(self, varying: np.ndarray | None = None) -> Registers:
        """Return scratch arrays. If only some parameters are `varying` between draws, name them."""
        count = len(self.depends)
        values = aligned(count)
        last = self.code.n_inputs
        values[last - len(self.constants) : last] = self.constants[:, None]
        is_wide = np.ones(count, bool)
        if varying is not None:
            is_wide[:] = self.depends[:, varying].any(axis=1)
        return Registers(values, np.ones(count, bool), is_wide)


def aligned(count: int) -> np.ndarray:
    """Return rows of zeros that each begin a line of the cache.

    They are a line longer than a block, since rows a power of two apart would contend for one.
    """
    width = BLOCK + _CACHE_LINE
    numbers = np.zeros(count * width + _CACHE_LINE)
    first = -(numbers.__array_interface__["data"][0] // numbers.itemsize) % _CACHE_LINE
    return numbers[first : first + count * width].reshape(count, width)


@step
def run(code: Code, registers: Registers, count: int, width: int) -> None:
    """Do the first `count` operations on `width` draws, but for those whose operands are old."""
    values, is_new, is_wide = registers
    for place in range(count):
        operation = code.operations[place, 0]
        first = code.operations[place, 1]
        second = code.operations[place, 2]
        third = code.operations[place, 3]
        target = code.n_inputs + place
        is_new[target] = is_new[first] or is_new[second] or is_new[third]
        if not is_new[target]:
            continue
        a = values[first]
        b = values[second]
        c = values[third]
        out = values[target]
        n = width if is_wide[target] else 1
        if operation == ADD:
            for m in range(n):
                out[m] = a[m] + b[m]
        elif operation == SUBTRACT:
            for m in range(n):
                out[m] = a[m] - b[m]
        elif operation == MULTIPLY:
            for m in range(n):
                out[m] = a[m] * b[m]
        elif operation == DIVIDE:
            for m in range(n):
                out[m] = a[m] / b[m]
        elif operation == CHAIN:
            for m in range(n):
                product = a[m] * b[m]
                out[m] = 0.0 if (a[m] == 0) | (b[m] == 0) else product
        elif operation == EXP:
            for m in range(n):
                out[m] = exp_and_expm1(a[m])[0]
        elif operation == EXPM1:
            for m in range(n):
                out[m] = exp_and_expm1(a[m])[1]
        elif operation == LOG:
            for m in range(n):
                out[m] = log(a[m])
        elif operation == SQRT:
            for m in range(n):
                out[m] = math.sqrt(a[m])
        elif operation == LESS:
            for m in range(n):
                out[m] = a[m] < b[m]
        elif operation == EQUAL:
            for m in range(n):
                out[m] = a[m] == b[m]
        elif operation == MINIMUM:
            for m in range(n):
                other = b[m]
                out[m] = a[m] if (a[m] < other) | math.isnan(a[m]) else other
        else:
            for m in range(n):
                out[m] = _one(operation, a[m], b[m], c[m])
        same = out[0]
        for m in range(n, width):
            out[np.uint64(m)] = same


@inlined
def _one(operation: int, a: float, b: float, c: float) -> float:
    """Do one of the operations that are not vectorized."""
    if operation == WHERE:
        return b if a != 0 else c
    if operation == POWER:
        return a**b if a < 0 else c
    if operation == LOG1P:
        return math.log1p(a)
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TAN:
        return math.tan(a)
    if operation == SINH:
        return math.sinh(a)
    if operation == COSH:
        return math.cosh(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == ARCSIN:
        return math.asin(a)
    if operation == ARCCOS:
        return math.acos(a)
    if operation == ARCTAN:
        return math.atan(a)
    return math.erfc(a)
