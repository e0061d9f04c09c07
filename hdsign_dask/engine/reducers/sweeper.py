"""How a reducer reaches its data, whether they lie in a store or in memory.

A reducer is written as if for one test. The sweeper runs it for many tests at once, so each state
that it returns stands for one value a test, which may be a task that has not run yet. A reducer
may hand such a state back to the sweeper, and must not look into it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar, TypeVarTuple, cast

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Tile
from hdsign_dask.stats.results import Job, Results, merge

MOST_TESTS_A_BATCH = 1024


class Test(NamedTuple):
    """What a step between two sweeps is told of its test."""

    job: Job
    rows: Array
    """The places in the cohort of the test's samples."""
    options: Options
    slab_entries: int
    """How many float64 values a task should work on at a time."""


class Iterated(Protocol):
    """A fit that takes one sweep for each round, until it has converged or failed."""

    @property
    def finished(self) -> bool: ...

    def advance(self, total: Any) -> Self: ...


T = TypeVar("T")
First = TypeVar("First")
AnyFit = TypeVar("AnyFit", bound=Iterated)
States = TypeVarTuple("States")


class Sweeper(ABC):
    """Takes some tests through the steps of a reducer."""

    options: Options
    has_absent: bool
    """Whether some rows are left out whatever they hold."""
    most_rows: int
    """The rows of its largest test."""
    in_memory = False
    """Whether each test is one block, so small that it may be cast whole."""

    @abstractmethod
    def sweep(self, kernel: Callable[[Part, *States], T], *states: *States) -> T:
        """Return each test's sum of ``kernel(part, *states)`` over its parts of the blocks."""

    def sweep_where(
        self,
        wanted: Callable[[First], bool],
        kernel: Callable[[Part, First, *States], T],
        first: First,
        *states: *States,
    ) -> T:
        """Return the same where the kernel has work only for tests whose first state is ``wanted``.

        If it has none, no block is read.
        """
        return self.sweep(kernel, first, *states)

    @abstractmethod
    def each(self, function: Callable[[Test, *States], T], *states: *States) -> T:
        """Return ``function(test, *states)`` for each test."""

    @abstractmethod
    def iterate(self, kernel: Callable[[Part, AnyFit], object], fits: AnyFit) -> AnyFit:
        """Advance each fit by sweeps of ``kernel`` until it has finished. This computes at once."""

    @abstractmethod
    def finish_together(
        self, function: Callable[[Sequence[tuple[Test, *States]]], Results], *states: *States
    ) -> Results:
        """Return the merged results of ``function``, which takes several tests of one group."""

    def finish(self, function: Callable[[Test, *States], Results], *states: *States) -> Results:
        """Return the merged results of ``function(test, *states)`` for all tests."""
        return self.finish_together(partial(_one_by_one, function), *states)

    def sweep_tiles(
        self,
        products: Callable[[list[Part], *States], Tile | None],
        kernel: Callable[[Tile, *States], T],
        *states: *States,
    ) -> T:
        """Return the sum of ``kernel`` over the tiles on and above the diagonal.

        A tile is the sum of ``products`` over slabs of columns. Those come as a list with the
        tile's rows, and off the diagonal with its columns too.
        """
        raise NotImplementedError("Only a pass on the tiled route has tiles.")


def _one_by_one(function: Callable[..., Results], tests: Sequence[tuple[Any, ...]]) -> Results:
    parts = ((test, function(test, *states)) for test, *states in tests)
    return merge(
        *(one.for_jobs([test.job] * len(one.records), test.options) for test, one in parts)
    )


class InMemory(Sweeper):
    """The sweeper of tests that each lie whole in one part. Its states are lists."""

    def __init__(self, tests: Sequence[Test], parts: Sequence[Part]) -> None:
        self._tests, self._parts, first = tests, parts, parts[0]
        self.options, self.has_absent = first.options, first.absent is not None
        self.most_rows, widest = len(first.rows), max(len(part.columns) for part in parts)
        self.in_memory = self.most_rows * widest <= first.slab_entries // 2

    def given(self, values: Sequence[T]) -> T:
        """Return the state that has one of ``values`` for each test."""
        return cast(T, values)

    def sweep(self, kernel: Callable[[Part, *States], T], *states: *States) -> T:
        return cast(T, [kernel(*own) for own in _zipped(self._parts, states)])

    def each(self, function: Callable[[Test, *States], T], *states: *States) -> T:
        return cast(T, [function(*own) for own in _zipped(self._tests, states)])

    def iterate(self, kernel: Callable[[Part, AnyFit], object], fits: AnyFit) -> AnyFit:
        def finished(part: Part, fit: AnyFit) -> AnyFit:
            while not fit.finished:
                fit = fit.advance(kernel(part, fit))
            return fit

        return self.sweep(finished, fits)

    def finish_together(
        self, function: Callable[[Sequence[tuple[Test, *States]]], Results], *states: *States
    ) -> Results:
        return function(_zipped(self._tests, states))


def _zipped(firsts: Sequence[object], states: tuple[Any, ...]) -> list[Any]:
    """Return each test's own arguments. A state of None is None for every test."""
    return list(zip(firsts, *(one or [None] * len(firsts) for one in states), strict=True))
