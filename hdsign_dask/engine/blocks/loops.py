"""The compiled forms of `picking`. Arrays of columns have one column in each row."""

from functools import partial

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.compiling import compiled

_ROWS_TURNED = 512


@compiled
def turn(block: Array, wanted: Array, out: Array) -> None:
    for top in range(0, len(block), _ROWS_TURNED):
        some = block[top : top + _ROWS_TURNED]
        for at in range(len(wanted)):
            column, target = np.uint64(wanted[at]), out[at, top : top + _ROWS_TURNED]
            for i in range(len(target)):
                target[i] = some[i, column]


@compiled
def move(columns: Array, wanted: Array, out: Array, places: Array) -> None:
    for at in range(len(wanted)):
        column, target = columns[wanted[at]], out[places[at]]
        for i in range(len(target)):
            target[i] = column[i]


@compiled
def scale(columns: Array, wanted: Array, top: int, mu: Array, factors: Array, out: Array) -> None:
    for at in range(len(wanted)):
        column, target, centre = columns[wanted[at], top:], out[at], mu[at]
        for i in range(len(factors)):
            target[i] = (column[i] - centre) * factors[i]


@partial(compiled, reorders=True)
def sums(
    columns: Array, wanted: Array, top: int, mu: Array, height: int
) -> tuple[Array, Array, Array]:
    squares, totals, signs = np.zeros(height), np.zeros(height), np.empty(len(wanted))
    for at in range(len(wanted)):
        column, centre = columns[wanted[at], top:], mu[at]
        for i in range(height):
            value = column[i] - centre
            squares[i] += value * value
            totals[i] += value
    inverse = 1 / np.sqrt(squares)
    for at in range(len(wanted)):
        column, centre, total = columns[wanted[at], top:], mu[at], 0.0
        for i in range(height):
            total += (column[i] - centre) * inverse[i]
        signs[at] = total
    return squares, totals, signs
