"""The expression of a curve: parsed once, with errors that point at the token, and never `eval`ed.

From the loosest binding: comparisons; ``+ -``; ``* /``; a sign; ``^`` or ``**``, to the right.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qmix.errors import FormulaError
from qmix.formula.syntax.selfstart import SELF_STARTING
from qmix.formula.syntax.text import error_at, scan

_MOST_DEPTH = 100  # The parser recurses, and must stay within Python's limit.
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w.]*|`[^`]+`)"
    r"""|(?P<label>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
    r"|(?P<sign>\*\*|[<>=!]=|\S))"
)
_PRECEDENCE = {
    **dict.fromkeys(["<", ">", "<=", ">=", "==", "!="], 1),
    "+": 2,
    "-": 2,
    "*": 3,
    "/": 3,
    "^": 5,
    "**": 5,
}
_SIGN_PRECEDENCE = 4


def _as_number(compare: np.ufunc) -> Callable[..., Any]:
    return lambda left, right: compare(left, right) * 1.0


_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "**": np.power,
    "negative": np.negative,
    "<": _as_number(np.less),
    ">": _as_number(np.greater),
    "<=": _as_number(np.less_equal),
    ">=": _as_number(np.greater_equal),
    "==": _as_number(np.equal),
    "!=": _as_number(np.not_equal),
}
_UNARY = "exp expm1 log log1p log2 log10 sqrt abs sin cos tan sinh cosh tanh arcsin arccos arctan"

# Each function, with its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in ("sin", "cos", "tan")},
    **dict.fromkeys(["plogis", "expit"], (special.expit, 1)),
    **dict.fromkeys(["qlogis", "logit"], (special.logit, 1)),
    **dict.fromkeys(["pmin", "minimum"], (np.minimum, 2)),
    **dict.fromkeys(["pmax", "maximum"], (np.maximum, 2)),
    **dict.fromkeys(["ifelse", "where"], (np.where, 3)),
    "pnorm": (special.ndtr, 1),
    "power": (np.power, 2),
    "logaddexp": (np.logaddexp, 2),
    "I": (np.positive, 1),
    **{
        name: (each.function, each.n_inputs + each.n_parameters)
        for name, each in SELF_STARTING.items()
    },
}


class Step(NamedTuple):
    """A token, and in a program an instruction: push a value, or replace the top `count`."""

    kind: str  # "number", "name", "sign" or "call"; or "match", a column compared with a label.
    text: str
    place: int
    count: int = 0  # type: ignore[assignment]


class Match(NamedTuple):
    """A column compared with a label. The curve reads the outcome as a column of 0 and 1."""

    column: str
    sign: str
    label: str
    place: int

    @property
    def name(self) -> str:
        """The name of the outcome among the curve's columns."""
        return f"({self.column} {self.sign} {self.label!r})"


@dataclass(frozen=True)
class Expression:
    """A curve as a program in postfix order."""

    text: str
    steps: tuple[Step, ...]
    matches: tuple[Match, ...] = ()

    @classmethod
    def parse(cls, text: str) -> Expression:
        """Read the text."""
        for _ in scan(text):  # This reports brackets that do not match.
            pass
        parser = _Parser(text)
        return cls(text, parser.program(), tuple(parser.matches))

    def first_steps(self, kind: str) -> dict[str, Step]:
        """Return the first step of each distinct name, or of each distinct call."""
        steps = sorted(
            (step for step in self.steps if step.kind == kind), key=lambda step: step.place
        )
        firsts: dict[str, Step] = {}
        for step in steps:
            firsts.setdefault(step.text, step)
        return firsts

    def arguments(self) -> list[Expression]:
        """Return the arguments of the outermost call or operator."""
        starts: list[int] = []
        for place, step in enumerate(self.steps[:-1]):
            starts[len(starts) - step.count :] = [starts[-step.count] if step.count else place]
        ends = [*starts[1:], len(self.steps) - 1]
        return [Expression(self.text, self.steps[a:b]) for a, b in zip(starts, ends, strict=False)]

    def ending_at(self, end: int) -> Expression:
        """Return the part whose outermost step is the one at this place in the program."""
        start = end
        needed = self.steps[end].count
        while needed:
            start -= 1
            needed += self.steps[start].count - 1
        return Expression(self.text, self.steps[start : end + 1])

    def with_name_at(self, end: int, name: str) -> Expression:
        """Return the curve with a name in place of the part that ends at this place."""
        start = end + 1 - len(self.ending_at(end).steps)
        step = Step("name", name, self.steps[end].place)
        return Expression(self.text, (*self.steps[:start], step, *self.steps[end + 1 :]))

    def evaluate(
        self, values: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]]
    ) -> Any:
        """Run the program. `functions` are the user's own."""
        stack: list[Any] = []
        for kind, text, _, count in self.steps:
            if kind in ("number", "name", "match"):
                stack.append(float(text) if kind == "number" else values[text])
                continue
            arguments = stack[len(stack) - count :]
            del stack[len(stack) - count :]
            function = (
                _OPERATORS[text] if kind == "sign" else functions.get(text) or FUNCTIONS[text][0]
            )
            stack.append(function(*arguments))
        return stack[0]


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.steps: list[Step] = []
        self.matches: list[Match] = []
        lexemes = ((str(match.lastgroup), match) for match in _TOKEN.finditer(text))
        tokens = [Step(kind, match[kind], match.start(kind)) for kind, match in lexemes]
        self.ahead = [Step("end", "", len(text.rstrip())), *reversed(tokens)]

    def program(self) -> tuple[Step, ...]:
        self._expression(0, 0)
        self._expect([""], "an operator")
        for step in self.steps:
            if step.kind == "label":
                raise error_at(
                    self.text,
                    step.place,
                    "In the curve, a string can only be compared with a column, by == or !=, as in "
                    "(arm == 'a'). The comparison needs its own brackets.",
                )
        return tuple(self.steps)

    def _expect(self, allowed: Sequence[str], wanted: str) -> str:
        if (token := self.ahead.pop()).text not in allowed:
            raise self._unexpected(token, wanted)
        return token.text

    def _unexpected(self, token: Step, wanted: str) -> FormulaError:
        shown = repr(token.text) if token.text else "the end"
        hint = " Bar terms go in parameters=." if token.text == "|" else ""
        return error_at(
            self.text, token.place, f"In the curve, expected {wanted} but found {shown}.{hint}"
        )

    def _expression(self, least: int, depth: int) -> None:
        """Read an operand, and then every operator that binds more tightly than `least`."""
        if depth > _MOST_DEPTH:
            raise error_at(self.text, self.ahead[-1].place, "The curve is nested too deeply.")
        self._operand(depth)
        while (precedence := _PRECEDENCE.get(self.ahead[-1].text, 0)) > least:
            operator = self.ahead.pop()
            # A power groups to the right, so another may follow within its exponent.
            self._expression(precedence - (precedence > _SIGN_PRECEDENCE), depth + 1)
            self._apply(operator)

    def _apply(self, operator: Step) -> None:
        operands = {step.kind: step for step in self.steps[-2:]}
        if operator.text not in ("==", "!=") or set(operands) != {"name", "label"}:
            self.steps.append(operator._replace(count=2))
            return
        label = re.sub(r"""\\(['"\\])""", r"\1", operands["label"].text[1:-1])
        match = Match(operands["name"].text, operator.text, label, operands["label"].place)
        self.matches.append(match)
        self.steps[-2:] = [Step("match", match.name, operator.place)]

    def _operand(self, depth: int) -> None:
        token = self.ahead.pop()
        if token.text in ("+", "-"):
            self._expression(_SIGN_PRECEDENCE, depth + 1)
            self.steps += [Step("sign", "negative", token.place, 1)] * (token.text == "-")
        elif token.text == "(":
            self._expression(0, depth + 1)
            self._expect([")"], "an operator or ')'")
        elif token.kind == "name" and self.ahead[-1].text == "(":
            closer = self.ahead.pop().text
            count = 0
            while closer != ")":
                self._expression(0, depth + 1)
                closer = self._expect([",", ")"], "an operator, ',' or ')'")
                count += 1
            name = re.sub(r"^(np|numpy|math)\.", "", token.text)
            self.steps.append(Step("call", name, token.place, count))
        elif token.kind in ("number", "name", "label"):
            self.steps.append(token._replace(text=token.text.strip("`")))
        else:
            raise self._unexpected(token, "a number, a name or '('")
