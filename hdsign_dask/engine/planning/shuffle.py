"""Bring the gathered columns to the batches that need them.

On one worker every batch takes its columns straight from the pieces of the blocks. On a cluster
that would copy all pieces to all workers, so the subsets are first dealt into ever smaller
shards, each with its own narrower pieces.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdsign_dask.engine.blocks.grid import spans
from hdsign_dask.engine.planning.problem import Subsets
from hdsign_dask.engine.planning.selection import distinct
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.stats import Array

_MOST_WAYS = 10


@dataclass(frozen=True)
class Shard:
    """Some subsets, and pieces of shape (slices, columns, rows) with just the columns they need."""

    ids: Array
    subsets: Subsets
    """The subsets' members, as columns of all the pieces end to end."""
    features: Array
    """The flat feature position of each such column."""
    pieces: list[Ref]
    starts: Array
    """The first column of each piece, and the end of the last."""

    def dealt(self, graph: Graph, most_columns: int | None) -> Iterator["Shard"]:
        """Yield shards of at most ``most_columns``, or of a single subset."""
        if most_columns is None or len(self.features) <= most_columns or len(self.ids) == 1:
            yield self
            return
        ways = min(_MOST_WAYS, len(self.ids), -(-len(self.subsets.members) // most_columns))
        for chosen in np.array_split(np.arange(len(self.ids)), ways):
            yield from self._narrowed(graph, chosen, most_columns).dealt(graph, most_columns)

    def _narrowed(self, graph: Graph, chosen: Array, most_columns: int) -> "Shard":
        subsets = self.subsets.take(chosen)
        needed = distinct(subsets.members, len(self.features))
        cuts = np.searchsorted(needed, self.starts)
        used = np.flatnonzero(np.diff(cuts))
        narrow = [
            graph.add(
                _narrow, self.pieces[at], needed[cuts[at] : cuts[at + 1]] - int(self.starts[at])
            )
            for at in used.tolist()
        ]
        # Joining neighbours keeps the number of tasks from multiplying at each step.
        runs = list(spans(np.diff(cuts)[used], most_columns // 4, len(used)))
        return Shard(
            self.ids[chosen],
            Subsets(subsets.starts, np.searchsorted(needed, subsets.members).astype(np.int32)),
            self.features[needed],
            [graph.tree(narrow[run], _join, fan_in=len(used) + 1) for run in runs],
            np.append(cuts[used[[run.start for run in runs]]], len(needed)),
        )


def _narrow(piece: Array, columns: Array) -> Array:
    return piece.take(columns, axis=1)


def _join(*pieces: Array) -> Array:
    return np.concatenate(pieces, axis=1)
