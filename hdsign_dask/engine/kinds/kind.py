"""What the planner and the routes ask of a kind of test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import MIN_SAMPLES, Options
from hdsign_dask.stats.outcome import Verdicts


@dataclass(frozen=True)
class Setting:
    """What every kernel of a pass is told."""

    options: Options
    slab_entries: int
    large: bool = False
    """As in `picking`."""


class Case(NamedTuple):
    """What a step between two sweeps is told of its test."""

    cell: int
    rows: Array
    options: Options


Kernel = Callable[[Part, Setting, Any], Any]
"""Takes one test's part of a block and the test's state; returns something that `add` can add."""


class Sweeper(Protocol):
    """Takes tests through their steps. The states that it gives are only to be handed back."""

    setting: Setting
    has_absent: bool
    most_rows: int
    """Of any of its tests."""
    in_memory: bool
    """Whether it has one test, so small that a state may hold its data."""

    def sweep(self, kernel: Kernel, states: Any = None) -> Any:
        """Each test's sum of ``kernel`` over its blocks."""

    def each(self, function: Callable[..., Any], *states: Any) -> Any:
        """``function(case, *its states)`` for each test."""

    def settle(self, kernel: Kernel, fits: Any) -> Any:
        """Sweep, and ``advance`` each fit by the sum, until it has ``settled``. This computes."""


class Cost(NamedTuple):
    """Bytes for one test of each subset."""

    held: Array
    """Alive between tasks, once for the worker."""
    scratch: Array
    """Alive inside a task, once for each thread."""


Costing = Callable[[Options, int, Array, int], Cost]
"""Told the samples, the subsets' sizes, and how many copies of a partial sum are alive."""


class Wide(NamedTuple):
    kernel: Kernel
    """Gives sums and `Counts` for whole columns."""
    finish: Callable[..., Verdicts]
    """Of a stack of tests on the same rows: (cases, sums, counts, fit)."""
    cost: Costing


class Tall(NamedTuple):
    sweeps: Callable[[Sweeper], tuple[Any, ...]]
    """Over blocks of whole rows."""
    finish: Callable[..., Verdicts]
    """(case, *states)"""
    cost: Costing
    reads: Callable[[Options], int]
    suits: Callable[[Options, int, Array], Array]
    """Told the samples and the subsets' sizes: whether this form is better than the wide one."""


class Tiled(NamedTuple):
    sweeps: Callable[[Sweeper], tuple[Any, Any]]
    """Over blocks of whole columns. Gives the `Radii`, and the state for the tiles."""
    values: Callable[..., Array]
    """(case, state, a slab, `Radii.factors` of all columns): what the tiles multiply."""
    reduce: Callable[..., Any]
    """(case, state, a tile of the Gram matrix, its rows, its columns)"""
    finish: Callable[..., Verdicts]
    """(case, radii, state, the sum over the tiles)"""
    cost: Costing
    reads: Callable[[Options], int]
    """Before the tiles."""


class Kind(NamedTuple):
    wide: Wide
    start_fit: Callable[[Array], Any]
    """The first fit of the scales over whole columns, told which rows are missing."""
    tall: Tall | None = None
    tiled: Tiled | None = None
    weigh: Callable[[Sweeper], Any] | None = None
    """Sweeps over whole columns that give `Weighed`; None if a sample has no one radius."""
    weighing: Callable[[Options, int], int] = lambda _options, _n: 1
    """Told the samples, how many numbers for each the sums of those sweeps have."""
    weighing_reads: Callable[[Options, int], int] = lambda _options, _n: 1
    weigh_grams: Callable[..., list[Any]] | None = None
    """The same at once, for few samples: (cases, a stack of Gram matrices, fit)."""
    min_samples: int = MIN_SAMPLES
    check_size: Callable[[int], None] | None = None
    slow: bool = False
    """Whether even a small block is long work, to be shared out between threads."""


def flip_bytes(options: Options) -> int:
    """For the totals of one test under flips that are kept."""
    streamed = options.shared_flips or options.calibration == "flip"
    return 8 * len(options.weights) * options.n_resamples * streamed
