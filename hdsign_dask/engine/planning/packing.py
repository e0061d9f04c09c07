"""Pack jobs into passes that fit, for one choice of threads and of cells at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.planning.memory import BLOCK_BYTES, SLAB_BYTES, Cost, Model, is_wide
from hdsign_dask.engine.planning.plan import Pass, Plan, Route
from hdsign_dask.engine.planning.selection import Selection, distinct, select
from hdsign_dask.engine.planning.shuffle import spans
from hdsign_dask.stats import Array

NO_SUBSETS = np.zeros(0, np.int64)
_SMALLEST_TILE = 16
_MOST_TILES_A_ROW = 500
_FEWEST_TO_SHUFFLE = 4
_MOST_BLOCKS = 10_000


class DoesNotFit(Exception):
    """This choice of threads and cells cannot hold the job."""


@dataclass
class Packer:
    model: Model
    slab_edges: grid.Edges
    may_tile: bool
    route: Route | None

    def __post_init__(self) -> None:
        self.problem, self.source = self.model.problem, self.model.problem.source
        self.threads = self.model.resources.threads
        self.cells = math.prod(grid.extents(self.slab_edges))
        self.column_bytes = self.cells * self.source.n_rows * self.source.itemsize
        self.group_sizes = np.array([len(rows) for rows in self.problem.groups])
        self.all_groups = tuple(range(len(self.group_sizes)))

    def best(self) -> Plan:
        sizes, n = self.problem.sizes, int(self.group_sizes.max())
        small = np.zeros(len(sizes), bool)
        if self.problem.subsets is not None and self.route is None:
            # Past this size a subset's columns take more room than its partial Gram matrices.
            small = sizes <= max(2048, 8 * n)
            small &= self._gather_scratch(sizes) <= self.model.usable / (3 * self.threads)
        tall = small & ~is_wide(n, sizes, self.problem.options)
        plans: list[Plan] = []
        for gathered in [small, small & ~tall] if tall.any() else [small]:
            try:
                plans.append(Plan(self.problem, self.model.resources, list(self._passes(gathered))))
            except DoesNotFit:
                continue
            if len(plans[0].passes) == 1:
                break
        if not plans:
            raise DoesNotFit
        return plans[0] if len(plans) == 1 else min(plans, key=lambda plan: plan.bytes_read)

    def _passes(self, small: Array) -> Iterator[Pass]:
        sizes, options = self.problem.sizes, self.problem.options
        wide = np.array([is_wide(n, sizes, options) for n in self.group_sizes])
        if self.route is not None:
            wide[:] = self.route == "wide"
        count = np.where(small, -1, wide.sum(axis=0))
        gathered = np.flatnonzero(small)
        for number in sorted(set(count[~small].tolist()), reverse=True):
            subsets = np.flatnonzero(count == number)
            on_wide = wide[:, subsets[0]]
            # Small subsets ride on the reads of large ones.
            along = gathered if on_wide.all() else NO_SUBSETS
            gathered = NO_SUBSETS if on_wide.all() else gathered
            yield from self._stream("wide", np.flatnonzero(on_wide), subsets, along)
            yield from self._stream("tall", np.flatnonzero(~on_wide), subsets, NO_SUBSETS)
        yield from self._stream("wide", np.array(self.all_groups), NO_SUBSETS, gathered)

    def _stream(self, route: Route, groups: Array, subsets: Array, along: Array) -> Iterator[Pass]:
        """Passes for ``subsets`` by this route, and by tiles for those that do not fit it."""
        if len(groups) == 0 or len(subsets) + len(along) == 0:
            return
        sizes = self.problem.sizes[subsets]
        cost = self._cost(route, groups, sizes)
        line = self.column_bytes if route == "wide" else self.cells * sizes * self.source.itemsize
        reading = self.model.reading(self.model.smallest_block) + 8 * line
        needs = cost.held + self.threads * (cost.scratch + reading)
        fits = (needs <= self.model.usable) & (self.route != "tiled")
        if fits.any() or len(along):
            kept = Cost(cost.held[fits], cost.scratch[fits])
            yield from self._packed(route, tuple(groups.tolist()), subsets[fits], kept, along)
        if fits.all():
            return
        if len(groups) > 1:
            for half in np.array_split(groups, 2):
                yield from self._stream(route, half, subsets[~fits], NO_SUBSETS)
        else:
            yield from (self._tiled(int(groups[0]), int(subset)) for subset in subsets[~fits])

    def _cost(self, route: Route, groups: Array, sizes: Array) -> Cost:
        of_route = self.model.wide if route == "wide" else self.model.tall
        costs = [of_route(int(self.group_sizes[group]), sizes) for group in groups]
        held = self.cells * np.sum([cost.held for cost in costs], axis=0)
        return Cost(held, np.max([cost.scratch for cost in costs], axis=0))

    def _gather_scratch(self, sizes: Array) -> Array:
        each = [self.model.gathered(int(n), sizes) for n in set(self.group_sizes.tolist())]
        scratch: Array = np.max(each, axis=0) + 2.0 * self.column_bytes * sizes
        return scratch

    def _packed(
        self, route: Route, groups: tuple[int, ...], streamed: Array, cost: Cost, gathered: Array
    ) -> Iterator[Pass]:
        """Split memory between the threads and what is held, and fill as few passes as will do."""
        usable, sizes = self.model.usable, self.problem.sizes
        columns = self._features(gathered) if len(gathered) else NO_SUBSETS
        assert columns is not None
        wanted = cost.held.sum() + len(columns) * self.column_bytes
        single = max(cost.held.max(initial=0), sizes[gathered].max(initial=0) * self.column_bytes)
        scratch = cost.scratch.max(initial=0)
        line = self.column_bytes if route == "wide" else 0
        least = scratch + self.model.reading(max(line, self.model.smallest_block))
        least = max(least, self._gather_scratch(sizes[gathered]).max(initial=0))
        strip = self.column_bytes * math.prod(grid.extents(self.source.feature_edges))
        strip = strip if route == "wide" and not self.source.in_memory else 0
        ample = scratch + self.model.reading(max(strip, BLOCK_BYTES // 2))
        spare = (usable - max(single, usable / 2)) / self.threads
        room = max((usable - wanted) / self.threads, min(ample, spare), least)
        hold = usable - self.threads * room + 1
        if hold < single:
            raise DoesNotFit
        if wanted <= hold:
            bins = [(streamed, gathered, wanted)]
        elif self.model.resources.workers >= _FEWEST_TO_SHUFFLE and len(gathered):
            yield from (
                self._packed(route, groups, streamed, cost, NO_SUBSETS) if len(streamed) else ()
            )
            yield from self._shuffled(groups, gathered, hold, room)
            return
        else:
            bins = list(self._bins(streamed, cost.held, gathered, hold))
        for some_streamed, some_gathered, held in bins:
            yield self.one_pass(route, groups, some_streamed, some_gathered, held, scratch, room)

    def _shuffled(
        self, groups: tuple[int, ...], gathered: Array, hold: float, room: float
    ) -> Iterator[Pass]:
        """Passes whose columns are spread over all workers.

        A third of each worker holds its share of them, a third the copies made while they are
        dealt out, and a third the shards that its threads are at.
        """
        assert self.problem.subsets is not None
        subsets = self.problem.subsets
        third = hold / 3 / self.column_bytes
        gathered = gathered[np.argsort(subsets.members[subsets.starts[gathered]], kind="stable")]
        for span in spans(
            subsets.sizes[gathered], int(third * self.model.resources.workers), len(gathered)
        ):
            one = self.one_pass("wide", groups, NO_SUBSETS, gathered[span], hold, 0, room)
            yield replace(one, shard_columns=max(1, int(third / self.threads)))

    def _bins(
        self, streamed: Array, held: Array, gathered: Array, hold: float
    ) -> Iterator[tuple[Array, Array, float]]:
        """Fill passes in the order of the subsets' first features, so that neighbours share one."""
        subsets = self.problem.subsets
        assert subsets is not None
        ids = np.append(streamed, gathered)
        costs = np.append(held, np.full(len(gathered), -1))
        order = np.argsort(subsets.members[subsets.starts[ids]], kind="stable")
        ids, costs = ids[order], costs[order]
        seen = np.zeros(self.source.n_features, bool)
        start = 0
        used = 0.0

        def close(stop: int) -> tuple[Array, Array, float]:
            own, adds_up = ids[start:stop], costs[start:stop] >= 0
            return own[adds_up], own[~adds_up], used

        for at, (subset, cost) in enumerate(zip(ids.tolist(), costs.tolist(), strict=True)):
            members = subsets[subset] if cost < 0 else NO_SUBSETS
            alone = max(cost, len(members) * self.column_bytes)
            more = alone - np.count_nonzero(seen[members]) * self.column_bytes
            if used + more > hold:
                yield close(at)
                for earlier in close(at)[1].tolist():
                    seen[subsets[earlier]] = False
                start, used, more = at, 0.0, alone
            seen[members], used = True, used + more
        yield close(len(ids))

    def _features(self, subsets: Array) -> Array | None:
        if self.problem.subsets is None:
            return None
        return distinct(self.problem.subsets.take(subsets).members, self.source.n_features)

    def one_pass(
        self,
        route: Route,
        groups: tuple[int, ...],
        streamed: Array,
        gathered: Array,
        held: float,
        scratch: float,
        room: float,
    ) -> Pass:
        source = self.source
        features = self._features(np.append(streamed, gathered))
        width = source.n_features if features is None else len(features)
        data = self.column_bytes * width
        spare = int(room - scratch) - data // self.threads
        keep = self.problem.options.scale != "none" and len(streamed) > 0
        keep = keep and spare >= self.model.reading(min(data // (4 * self.threads), BLOCK_BYTES))
        most = self.model.largest_block(spare if keep else int(room - scratch))
        target = self._target(data, most)
        rows = [range(source.n_rows)]
        if route == "tall":
            row_bytes = self.cells * width * source.itemsize
            edges = source.cut(source.row_edges, target // row_bytes, most // row_bytes)
            rows = [span for (span,) in grid.boxes(edges)]
        height = max(map(len, rows))
        if route == "tall" and features is None:
            selection = select(self.problem, None, [axis[[0, -1]] for axis in source.feature_edges])
        else:
            selection = self._select(features, height, target, most)
        widest = width if route == "tall" else max(map(grid.volume, selection.boxes))
        block = self.cells * height * widest * source.itemsize
        batch = int(min(room / 3, BLOCK_BYTES / 2))
        gathering = self._gather_scratch(self.problem.sizes[gathered]).max(initial=0)
        per_thread = max(scratch + self.model.reading(block), min(room, gathering + 2 * batch))
        return Pass(
            route,
            groups,
            streamed,
            gathered,
            grid.boxes(self.slab_edges),
            selection,
            rows,
            slab_entries=max(1, min(SLAB_BYTES, most // 2) // 8),
            batch_bytes=batch,
            held=int(held) + keep * data,
            per_thread=int(per_thread),
            lanes=self.threads * self.model.resources.workers,
            keep=keep,
        )

    def _target(self, data: int, most: int) -> int:
        """The size of a read: large, but small enough that every thread gets some."""
        busy = 2 * self.threads * self.model.resources.workers
        # A small block stays in the cache; a large one pays for the n × n sum that it ends in.
        ideal = int(np.clip(32 * self.source.n_rows**2, BLOCK_BYTES // 4, BLOCK_BYTES))
        return min(max(ideal, data // _MOST_BLOCKS), most, max(data // busy, 1_000_000))

    def _select(self, features: Array | None, height: int, target: int, most: int) -> Selection:
        column = self.cells * height * self.source.itemsize
        edges = self.source.cut(self.source.feature_edges, target // column, most // column)
        return select(self.problem, features, edges)

    def _tiled(self, group: int, subset: int) -> Pass:
        if not self.may_tile or self.problem.options.scale == "leave_two_out":
            raise DoesNotFit
        source, subsets = self.source, np.array([subset])
        cost = self.model.tiled(int(self.group_sizes[group]), self.problem.sizes[subsets])
        held, scratch = float(cost.held[0]), float(cost.scratch[0])
        room = (self.model.usable - held) / self.threads
        # A tile, its next term, and two slabs take half the room; two reads take the rest.
        side = math.isqrt(max(0, int(room / 2 / (4 * 8))))
        most = self.model.largest_block(int(room / 2)) // 2
        least = self.model.smallest_block
        if (
            side < max(_SMALLEST_TILE, source.n_rows / _MOST_TILES_A_ROW)
            or most < max(side * source.itemsize, least)
            or room < scratch + self.model.reading(max(self.column_bytes, least))
        ):
            raise DoesNotFit
        enough = math.isqrt(4 * self.threads * self.model.resources.workers) + 1
        side = min(side, -(-source.n_rows // enough))
        sides = [span for (span,) in grid.boxes(source.cut(source.row_edges, side, side))]
        side = max(map(len, sides))
        tiles = self._select(self._features(subsets), side, min(most, 8 * side * side), most)
        sweeps = self.one_pass("tiled", (group,), subsets, NO_SUBSETS, held, scratch, room)
        return replace(sweeps, rows=sides, tile_selection=tiles, per_thread=int(room))
