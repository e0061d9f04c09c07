"""What to test: a matrix, its groups of samples, its subsets of features, and the options."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks import picking
from hdsign_dask.engine.blocks.source import Source
from hdsign_dask.engine.kinds.catalogue import kind_of
from hdsign_dask.engine.kinds.kind import Kind
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options


class Job(NamedTuple):
    """One test: a flat position in the kept axes, a group and a subset."""

    cell: int
    group: int
    subset: int


@dataclass(frozen=True)
class Subsets:
    """Subset s is ``members[starts[s]:starts[s + 1]]``: flat feature positions, in order."""

    starts: Array
    members: Array

    @staticmethod
    def of_sizes(sizes: Array, members: Array) -> "Subsets":
        return Subsets(np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]), members)

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, subset: int) -> Array:
        return self.members[self.starts[subset] : self.starts[subset + 1]]

    def by_first_feature(self, chosen: Array) -> Array:
        """The order of the ``chosen`` subsets in which neighbours lie together."""
        return np.argsort(self.members[self.starts[chosen]], kind="stable")

    def take(self, chosen: Array) -> "Subsets":
        pieces = [self.members[:0], *(self[subset] for subset in chosen.tolist())]
        return Subsets.of_sizes(self.sizes[chosen], np.concatenate(pieces))


@dataclass(frozen=True)
class Problem:
    source: Source
    groups: tuple[Array, ...]
    """The rows of each group, in order."""
    mu: float | Array
    """A number, or an array in the shape of the feature axes."""
    options: Options
    subsets: Subsets | None = None
    """None for one test of all features."""
    absent: Array | None = None
    """(cells, rows): true for a row that is left out of a cell under any ``nan_policy``."""
    weights: Array | None = None
    """Of the features, in their shape."""
    lazy: bool = False
    """Whether the graph is handed to the user, so that others may share its reads."""

    @cached_property
    def sizes(self) -> Array:
        return np.array([self.source.n_features]) if self.subsets is None else self.subsets.sizes

    @cached_property
    def group_sizes(self) -> Array:
        return np.array([len(rows) for rows in self.groups])

    @property
    def is_large(self) -> bool:
        """As in `picking`."""
        members = 0 if self.subsets is None else len(self.subsets.members)
        return members * self.source.n_rows * self.source.n_cells >= picking.LARGE

    @property
    def kind(self) -> Kind:
        return kind_of(self.options)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """Cells, groups, subsets and weights."""
        labels = (self.options.follow or self.options).labels
        return self.source.n_cells, len(self.groups), len(self.sizes), len(labels)

    def on(self, route: str) -> "Problem":
        """The route ``features`` has the options that follow the dense test."""
        follow = self.options.follow
        return replace(self, options=follow) if route == "features" and follow else self

    def absent_in(self, cells: Array, rows: range) -> Array | None:
        return None if self.absent is None else self.absent[cells, rows.start : rows.stop]

    def weights_at(self, features: Array) -> Array | None:
        return None if self.weights is None else self.weights.reshape(-1)[features]

    def mu_at(self, features: Array) -> float | Array:
        return self.mu.reshape(-1)[features] if isinstance(self.mu, np.ndarray) else self.mu
