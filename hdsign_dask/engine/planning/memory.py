"""The memory model: bytes that a test holds between tasks, and that a task needs while it runs."""

import math
from dataclasses import dataclass

import numpy as np

from hdsign_dask.engine.blocks.readers import PART_BYTES
from hdsign_dask.engine.planning.problem import Problem
from hdsign_dask.engine.reducers import in_one_piece
from hdsign_dask.engine.reducers.catalogue import Route, reducer_of
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.stats import Array
from hdsign_dask.stats.model import Cost
from hdsign_dask.stats.models import is_wide, model_of

USABLE = 0.85
"""The share of the budget that is planned; the rest is left to the allocator and the graph."""

BLOCK_BYTES = 32_000_000
"""Small chunks are fused into reads of up to this size."""

SLAB_BYTES = 8_000_000
"""A block is cast to float64 in slabs of about this size, which stay in the processor's cache."""

_BYTES_A_MEMBER = 24
_FEW_SWEEPS = 3


@dataclass(frozen=True)
class MemoryModel:
    """Says how many bytes the parts of a problem need, on workers with these resources."""

    problem: Problem
    resources: Resources

    @property
    def usable(self) -> int:
        """The bytes of a worker that a pass may fill."""
        subsets = self.problem.subsets
        usable = int(self.resources.memory * USABLE)
        # Without a cluster, the subsets and the graph's indices into them share the process.
        alone = subsets is not None and self.resources.workers == 1
        return usable - (_BYTES_A_MEMBER * len(subsets.members) if alone and subsets else 0)

    @property
    def copies(self) -> int:
        """How many partial sums are alive at once: one a thread, and one for each level of a tree.

        The task of an accumulator holds the old sums of all its subsets while it makes the new
        ones.
        """
        source, threads = self.problem.source, self.resources.threads
        block = min(BLOCK_BYTES, self.usable / (8 * threads))
        in_tree = threads + 1 + math.ceil(math.log2(max(source.slice_bytes / max(block, 1), 1)))
        return in_tree if self.problem.subsets is None else max(in_tree, 2 * threads)

    @property
    def smallest_block(self) -> int:
        """The least bytes of a read.

        Less would decode chunks over and over, in millions of tasks.
        """
        source = self.problem.source
        return max(source.chunk_bytes // 4, min(source.slice_bytes // 100_000, BLOCK_BYTES), 1)

    def part_bytes(self, route: Route) -> int:
        """Return the most that one read covers.

        A block of chosen columns is made of small reads.
        """
        picks = route == "tall" and self.problem.subsets is not None
        return BLOCK_BYTES // 4 if picks else PART_BYTES

    def reading(self, block: int, route: Route = "wide") -> int:
        """Return the bytes that a thread needs to read a ``block`` of stored bytes and
        work on it.
        """
        source = self.problem.source
        part = min(block, self.part_bytes(route))
        return source.copies * block + 3 * part + 2 * source.chunk_bytes

    def largest_block(self, room: int, route: Route = "wide") -> int:
        """Return the largest block for which `reading` needs no more than ``room``."""
        source = self.problem.source
        room -= 2 * source.chunk_bytes
        parts = 3 * self.part_bytes(route)
        return max(room // (source.copies + 3), (room - parts) // source.copies)

    def cost(self, route: Route, n: int, sizes: Array) -> Cost:
        """Return the bytes that a test of n samples needs on a route, for each of these sizes."""
        options, copies = self.problem.options_on(route), self.copies
        alone = self.problem.source.reads_alone and not self.problem.lazy
        if route == "tall" and alone and not self.holds_reads(route):
            copies = 2 * self.resources.threads  # It adds up in accumulators alone, with no tree.
        return reducer_of(route, options).cost(options, int(n), sizes, copies)

    def holds_reads(self, route: Route) -> bool:
        """Return whether a pass sweeps so often that it holds its blocks in memory if they fit."""
        options = self.problem.options
        many = route == "tall" and reducer_of(route, options).reads(options, 0) > _FEW_SWEEPS
        return many or options.fits_scales

    def gathered(self, n: int, sizes: Array) -> Array:
        """Return the scratch bytes for testing a subset of each of these sizes whole, in memory."""
        wide, form = is_wide(n, sizes, self.problem.options), self.cost("wide", n, sizes).scratch
        scratch: Array = form + 3 * 8.0 * n * sizes
        if not wide.all():  # The tall form takes a slab of rows at a time.
            slabs = np.minimum(3 * 8.0 * n * sizes, 4 * SLAB_BYTES)
            options, needed = self.problem.options, self.cost("tall", n, sizes).scratch + slabs
            if in_one_piece.serves(options):
                needed += in_one_piece.piece_bytes(options, n, sizes)
                if not options.design.related:  # What that form holds is the piece itself.
                    needed += model_of(options).moments_cost(options, n, sizes, 1).held
            scratch = np.where(wide, scratch, needed)
        if self.problem.options.needs_features:
            slabs = np.minimum(4 * 8.0 * n * sizes, 4 * SLAB_BYTES)
            scratch = np.maximum(scratch, self.cost("features", n, sizes).scratch + slabs)
        return scratch
