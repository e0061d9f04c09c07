"""Give each job its route, for one choice of threads and of cells at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdsign_dask.engine.kinds.kind import Cost
from hdsign_dask.engine.planning.memory import is_wide
from hdsign_dask.engine.planning.packing import pack
from hdsign_dask.engine.planning.plan import Pass, Plan, Route
from hdsign_dask.engine.planning.sizing import NO_SUBSETS, DoesNotFit, Load, Sizer
from hdsign_dask.stats import Array


@dataclass
class Router:
    sizer: Sizer
    may_tile: bool
    forced: Route | None

    def __post_init__(self) -> None:
        self.model, self.problem = self.sizer.model, self.sizer.problem

    def best(self) -> Plan:
        sizes, n = self.problem.sizes, int(self.problem.group_sizes.max())
        small = np.zeros(len(sizes), bool)
        if self.problem.subsets is not None and self.forced is None:
            # Past this size a subset's columns take more room than its partial Gram matrices.
            small = sizes <= max(2048, 8 * n)
            # A tall subset is tried both ways below, so it may take more of a thread's room.
            shares = self.sizer.threads * (2 + is_wide(n, sizes, self.problem.options))
            small &= self.sizer.gathering(sizes) <= self.model.usable / shares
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
        wide = np.array([is_wide(n, sizes, options) for n in self.problem.group_sizes])
        if self.forced is not None:
            wide[:] = self.forced == "wide"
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
        yield from self._stream("wide", np.arange(len(wide)), NO_SUBSETS, gathered)
        if options.follow is not None:  # Gathered subsets are followed while they are in memory.
            yield from self._stream(
                "features", np.arange(len(wide)), np.flatnonzero(~small), NO_SUBSETS
            )

    def _stream(self, route: Route, groups: Array, subsets: Array, along: Array) -> Iterator[Pass]:
        """Passes for ``subsets`` by this route, and by tiles for those that do not fit it."""
        if len(groups) == 0 or len(subsets) + len(along) == 0:
            return
        sizer, sizes = self.sizer, self.problem.sizes[subsets]
        costs = [self.model.cost(route, n, sizes) for n in self.problem.group_sizes[groups]]
        held = sizer.cells * np.sum([cost.held for cost in costs], axis=0)
        scratch = np.max([cost.scratch for cost in costs], axis=0)
        line = sizer.column_bytes if route != "tall" else sizer.value_bytes * sizes
        reading = self.model.reading(self.model.smallest_block) + 8 * line
        fits = held + sizer.threads * (scratch + reading) <= self.model.usable
        fits &= self.forced != "tiled" or route == "features"
        if fits.any() or len(along):
            load = Load(route, tuple(groups.tolist()), subsets[fits], along)
            yield from pack(sizer, load, Cost(held[fits], scratch[fits]))
        if fits.all():
            return
        if len(groups) > 1:
            for half in np.array_split(groups, 2):
                yield from self._stream(route, half, subsets[~fits], NO_SUBSETS)
        elif self.may_tile and route != "features" and self.problem.kind.tiled is not None:
            yield from (sizer.tiled(int(groups[0]), int(subset)) for subset in subsets[~fits])
        else:
            raise DoesNotFit
