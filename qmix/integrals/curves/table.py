"""A curve and its slopes, at any values of its parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from qmix.integrals.curves.program import BLOCK, Code, Program, Registers, run
from qmix.runtime import threads
from qmix.runtime.compiled import kernel

_CELLS_PER_TASK = 2**16  # Fewer are not worth a thread.


def tabulate(
    program: Program, phi: Sequence[np.ndarray], columns: Mapping[str, np.ndarray], slopes: bool
) -> np.ndarray:
    """Return the curve, and with `slopes` its derivative by each parameter: (outputs, rows, draws).

    Each of `phi` has shape (rows, draws) or (rows, 1). A slope that is not finite is given as zero.
    """
    given = [*phi, *(columns[name][:, None] for name in program.columns)]
    shape = np.broadcast_shapes(*(each.shape for each in given))
    inputs = np.empty((len(given), *shape))
    for place, each in enumerate(given):
        inputs[place] = each
    inputs = inputs.reshape(len(given), -1)
    cells = inputs.shape[1]
    out = np.empty((1 + slopes * len(phi), cells))

    def task(part: range) -> None:
        _tabulate(program.code, program.registers(), inputs, part.start, part.stop, out)

    firsts = range(0, cells, _CELLS_PER_TASK)
    threads.run(task, [range(first, min(first + _CELLS_PER_TASK, cells)) for first in firsts])
    return out.reshape(len(out), *shape)


@kernel
def _tabulate(
    code: Code, registers: Registers, inputs: np.ndarray, start: int, stop: int, out: np.ndarray
) -> None:
    count = len(code.operations) if len(out) > 1 else code.n_for_value
    for first in range(start, stop, BLOCK):
        width = min(BLOCK, stop - first)
        for place in range(len(inputs)):
            given = inputs[place, first:]
            register = registers.values[place]
            for m in range(width):
                register[m] = given[m]
        run(code, registers, count, width)
        for place in range(len(out)):
            register = registers.values[code.outputs[place]]
            found = out[place, first:]
            for m in range(width):
                value = register[m]
                found[m] = value if (place == 0) | (abs(value) < math.inf) else 0.0
