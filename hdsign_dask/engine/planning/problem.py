"""What to test: a matrix, its groups of samples, its subsets of features, and the options."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.source import Source
from hdsign_dask.engine.reducers.sweeper import MOST_TESTS_A_BATCH
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options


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
        """Return the order of the ``chosen`` subsets in which neighbours lie together."""
        return np.argsort(self.members[self.starts[chosen]], kind="stable")

    def within(self, kept: Array) -> "Subsets":
        """Return each subset with only those members that are ``kept``, (features,)."""
        stays = kept[self.members]
        return Subsets(np.append(0, np.cumsum(stays))[self.starts], self.members[stays])

    @staticmethod
    def joined(parts: "list[Subsets]") -> "Subsets":
        sizes = np.concatenate([one.sizes for one in parts])
        return Subsets.of_sizes(sizes, np.concatenate([one.members for one in parts]))

    def take(self, chosen: Array) -> "Subsets":
        ends = zip(self.starts[chosen].tolist(), self.starts[chosen + 1].tolist(), strict=True)
        pieces = [self.members[:0], *(self.members[start:stop] for start, stop in ends)]
        return Subsets.of_sizes(self.sizes[chosen], np.concatenate(pieces))


@dataclass(frozen=True)
class Problem:
    """The user's question without its labels, which is all that the engine knows."""

    source: Source
    groups: tuple[Array, ...]
    """The rows of each group, in order, and once for each contrast. A group may have none."""
    mu: float | Array
    """The null location: a number, or an array in the shape of the feature axes."""
    options: Options
    subsets: Subsets | None = None
    """The sets to test, or None for one test of all features."""
    absent: Array | None = None
    """Whether each row is left out of each slice under any ``nan_policy``, (slices, rows)."""
    weights: Array | None = None
    """The feature weights, in the shape of the feature axes."""
    lazy: bool = False
    """Whether the graph is handed to the user, so that others may share its reads."""
    may_use_scratch: bool = True
    owners: Array | None = None
    """The group of ``by`` that alone tests each subset, or None if every group tests them all."""

    @cached_property
    def sizes(self) -> Array:
        return np.array([self.source.n_features]) if self.subsets is None else self.subsets.sizes

    @cached_property
    def group_sizes(self) -> Array:
        return np.array([len(rows) for rows in self.groups])

    @property
    def tested_groups(self) -> tuple[int, ...]:
        """The numbers of the groups that have samples."""
        return tuple(np.flatnonzero(self.group_sizes).tolist())

    @property
    def tests_a_batch(self) -> int:
        """The most gathered tests in one task. They share the cost of each NumPy call, which
        matters most with few samples, and in a competitive screen the scores of common features.
        """
        is_light = self.group_sizes.max() <= 16 or self.options.competitive
        return MOST_TESTS_A_BATCH if is_light else MOST_TESTS_A_BATCH // 4

    @property
    def needs_background(self) -> bool:
        """Whether a pass over all features must come before the sets are tested."""
        return self.subsets is not None and self.options.needs_background

    @property
    def computes_at_once(self) -> bool:
        """Whether some reads must be done before the last graph can be laid out."""
        return self.options.fits_scales or self.needs_background

    @property
    def n_tests(self) -> int:
        """The number of tests, with one for each weight that the user listed."""
        jobs = sum(len(groups) * int(own.sum()) for groups, own in self.shares())
        return self.source.n_slices * jobs * len(self.options.labels)

    def shares(self) -> Iterator[tuple[tuple[int, ...], Array]]:
        """Yield the groups that test the same subsets, with a mask of those subsets."""
        if self.owners is None:
            yield self.tested_groups, np.ones(len(self.sizes), bool)
            return
        times = max(len(self.options.contrasts), 1)
        for owner in np.unique(self.owners).tolist():
            yield tuple(range(owner * times, (owner + 1) * times)), self.owners == owner

    def options_on(self, route: str) -> Options:
        """Return the options that the reducer of a route works with."""
        return self.options.for_features if route == "features" else self.options.for_dense_test

    def absent_in(self, slices: Array, rows: range) -> Array | None:
        return None if self.absent is None else self.absent[slices, rows.start : rows.stop]

    def weights_at(self, features: Array | Box) -> Array | None:
        """Return the weights of some features, given by their flat positions or as a box."""
        return None if self.weights is None else _at(self.weights, features)

    def mu_at(self, features: Array | Box) -> float | Array:
        """Return the null location of some features, given likewise."""
        return _at(self.mu, features) if isinstance(self.mu, np.ndarray) else self.mu


def _at(values: Array, features: Array | Box) -> Array:
    return (
        values[grid.index(features)].ravel()
        if isinstance(features, tuple)
        else values.reshape(-1)[features]
    )
