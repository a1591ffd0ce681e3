"""From a function of numpy arrays to a program: call it on symbols, and record what it does.

The slopes come from the chain rule, taken backwards through that record. Their operations join the
same list, so the interpreter knows nothing of derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from qmix.integrals.curves import program as op
from qmix.integrals.curves.program import Code, Program

_MOST_MULTIPLIED = 4  # A whole power up to this is taken as a product.
_PARAMETER = -3  # These stand in place of an operation, and sort the registers.
_COLUMN = -2
_CONSTANT = -1


class Symbol(NDArrayOperatorsMixin):
    """A value in a curve, on which numpy's functions are recorded and not done."""

    def __init__(self, record: _Record, operation: int, operands: tuple[Any, ...]) -> None:
        self.record = record
        self.operation = operation
        self.operands = operands  # Of an input, its name or its value.
        self.place = len(record.symbols)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _FUNCTIONS[ufunc](*map(self.record.symbol, inputs))

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return _FUNCTIONS[function](*map(self.record.symbol, inputs))

    @property
    def number(self) -> float | None:
        """The value, if it is a constant."""
        return self.operands[0] if self.operation == _CONSTANT else None


class _Record:
    """The symbols of one curve, in the order of their making. No two do the same thing."""

    def __init__(self) -> None:
        self.symbols: list[Symbol] = []
        self._known: dict[tuple[Any, ...], Symbol] = {}

    def add(self, operation: int, *operands: Any) -> Symbol:
        if operation >= 0:
            operands = tuple(map(self.symbol, operands))
        key = operation, *(each.place if operation >= 0 else repr(each) for each in operands)
        if key not in self._known:
            self._known[key] = Symbol(self, operation, operands)
            self.symbols.append(self._known[key])
        return self._known[key]

    def symbol(self, value: Any) -> Symbol:
        return value if isinstance(value, Symbol) else self.add(_CONSTANT, float(value))


def _recorded(operation: int) -> Callable[..., Symbol]:
    return lambda first, *others: first.record.add(operation, first, *others)


def _sign(a: Symbol) -> Any:
    return (a > 0) - (a < 0)


def _chain(a: Symbol, b: Any) -> Symbol:
    """Return a product in which zero wins, as a branch that is not taken must."""
    b = a.record.symbol(b)
    if a.number == 1 or b.number == 1:
        return b if a.number == 1 else a
    is_plain = any(each.number and math.isfinite(each.number) for each in (a, b))
    return a.record.add(op.MULTIPLY if is_plain else op.CHAIN, a, b)


def _power(a: Symbol, b: Symbol) -> Any:
    if b.number is not None and b.number in range(1, _MOST_MULTIPLIED + 1):
        return a if b.number == 1 else a * a ** (int(b.number) - 1)
    return a.record.add(op.POWER, a, b, np.exp(_chain(b, np.log(a))))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.add: _recorded(op.ADD),
    np.subtract: _recorded(op.SUBTRACT),
    np.multiply: _recorded(op.MULTIPLY),
    np.divide: _recorded(op.DIVIDE),
    np.exp: _recorded(op.EXP),
    np.expm1: _recorded(op.EXPM1),
    np.log: _recorded(op.LOG),
    np.sqrt: _recorded(op.SQRT),
    np.less: _recorded(op.LESS),
    np.equal: _recorded(op.EQUAL),
    np.minimum: _recorded(op.MINIMUM),
    np.where: _recorded(op.WHERE),
    np.log1p: _recorded(op.LOG1P),
    np.sin: _recorded(op.SIN),
    np.cos: _recorded(op.COS),
    np.tan: _recorded(op.TAN),
    np.sinh: _recorded(op.SINH),
    np.cosh: _recorded(op.COSH),
    np.tanh: _recorded(op.TANH),
    np.arcsin: _recorded(op.ARCSIN),
    np.arccos: _recorded(op.ARCCOS),
    np.arctan: _recorded(op.ARCTAN),
    special.ndtr: lambda a: 0.5 * a.record.add(op.ERFC, -math.sqrt(0.5) * a),
    special.expit: lambda a: 1 / (1 + np.exp(-a)),
    special.logit: lambda a: np.log(a / (1 - a)),
    np.power: _power,
    np.positive: lambda a: a,
    np.negative: lambda a: -1 * a,
    np.absolute: lambda a: a * _sign(a),
    np.maximum: lambda a, b: -np.minimum(-a, -b),
    np.greater: lambda a, b: b < a,
    np.less_equal: lambda a, b: (a < b) + (a == b),
    np.greater_equal: lambda a, b: b <= a,
    np.not_equal: lambda a, b: 1 - (a == b),
    np.log2: lambda a: np.log(a) * (1 / math.log(2)),
    np.log10: lambda a: np.log(a) * (1 / math.log(10)),
    np.logaddexp: lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b))),
}

# From the result v and the operands, the derivative by each operand. None is zero.
_PARTIALS: dict[int, Callable[..., Sequence[Any]]] = {
    op.ADD: lambda v, a, b: (1, 1),
    op.SUBTRACT: lambda v, a, b: (1, -1),
    op.MULTIPLY: lambda v, a, b: (b, a),
    op.CHAIN: lambda v, a, b: (b, a),
    op.DIVIDE: lambda v, a, b: (1 / b, -(v * (1 / b))),
    op.EXP: lambda v, a: (v,),
    op.EXPM1: lambda v, a: (v + 1,),
    op.LOG: lambda v, a: (1 / a,),
    op.SQRT: lambda v, a: (0.5 / v,),
    op.LESS: lambda v, a, b: (None, None),
    op.EQUAL: lambda v, a, b: (None, None),
    op.MINIMUM: lambda v, a, b: (0.5 - 0.5 * _sign(a - b), 0.5 + 0.5 * _sign(a - b)),
    op.WHERE: lambda v, a, b, c: (None, a != 0, a == 0),
    op.POWER: lambda v, a, b, c: (_chain(b, a ** (b - 1)), _chain(v, np.log(a)), None),
    op.LOG1P: lambda v, a: (1 / (1 + a),),
    op.SIN: lambda v, a: (np.cos(a),),
    op.COS: lambda v, a: (-np.sin(a),),
    op.TAN: lambda v, a: (1 + v * v,),
    op.SINH: lambda v, a: (np.cosh(a),),
    op.COSH: lambda v, a: (np.sinh(a),),
    op.TANH: lambda v, a: (1 - v * v,),
    op.ARCSIN: lambda v, a: (1 / np.sqrt(1 - a * a),),
    op.ARCCOS: lambda v, a: (-1 / np.sqrt(1 - a * a),),
    op.ARCTAN: lambda v, a: (1 / (1 + a * a),),
    op.ERFC: lambda v, a: (-2 / math.sqrt(math.pi) * np.exp(-(a * a)),),
}


def traced(
    function: Callable[[Sequence[Any], Mapping[str, Any]], Any],
    n_parameters: int,
    columns: Sequence[str],
) -> Program:
    """Return the program of a function of the parameters in order and the columns by name."""
    record = _Record()
    parameters = [record.add(_PARAMETER, place) for place in range(n_parameters)]
    with np.errstate(all="ignore"):
        value = record.symbol(
            function(parameters, {name: record.add(_COLUMN, name) for name in columns})
        )
    slopes = _slopes(value, parameters)
    return _laid_out(record, value, slopes, n_parameters)


def _slopes(value: Symbol, parameters: list[Symbol]) -> list[Symbol]:
    """Return the derivative of the value by each parameter."""
    record = value.record
    derivatives = {value.place: record.symbol(1)}  # Of the value, by each symbol.
    for symbol in record.symbols[value.place :: -1]:
        if symbol.operation < 0 or symbol.place not in derivatives:
            continue
        partials = _PARTIALS[symbol.operation](symbol, *symbol.operands)
        for operand, partial in zip(symbol.operands, partials, strict=True):
            if partial is not None:
                part = _chain(derivatives[symbol.place], partial)
                before = derivatives.get(operand.place)
                derivatives[operand.place] = part if before is None else before + part
    return [derivatives.get(each.place, record.symbol(0)) for each in parameters]


def _needed(record: _Record, outputs: Sequence[Symbol]) -> set[int]:
    """Return the places of the symbols that these outputs are made from, and their own."""
    needed = {each.place for each in outputs}
    for symbol in reversed(record.symbols):
        if symbol.place in needed and symbol.operation >= 0:
            needed.update(each.place for each in symbol.operands)
    return needed


def _laid_out(record: _Record, value: Symbol, slopes: list[Symbol], n_parameters: int) -> Program:
    """Give a register to each symbol that is needed: the inputs, the value's, and the rest."""
    for_value = _needed(record, [value])
    needed = _needed(record, [value, *slopes]) | set(range(n_parameters))
    symbols = sorted(
        (record.symbols[place] for place in needed),
        key=lambda each: (
            min(each.operation, 0),
            each.operation >= 0 and each.place not in for_value,
            each.place,
        ),
    )
    register = {symbol.place: at for at, symbol in enumerate(symbols)}
    steps = [each for each in symbols if each.operation >= 0]
    operations = np.zeros((len(steps), 4), np.int64)
    depends = np.eye(len(symbols), n_parameters, dtype=bool)
    for row, symbol in zip(operations, steps, strict=True):
        operands = [register[each.place] for each in symbol.operands]
        row[:] = symbol.operation, *np.resize(operands, 3)
        depends[register[symbol.place]] = depends[operands].any(axis=0)
    code = Code(
        operations,
        np.array([register[each.place] for each in (value, *slopes)], np.int64),
        len(symbols) - len(steps),
        sum(each.place in for_value for each in steps),
    )
    columns = tuple(each.operands[0] for each in symbols if each.operation == _COLUMN)
    constants = np.array([each.number for each in symbols if each.operation == _CONSTANT], float)
    return Program(code, columns, constants, depends)
