"""Small subsets: keep the columns that a pass needs, and test batches of subsets in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hdsign_dask.engine import tall, wide
from hdsign_dask.engine.findings import Findings, merge
from hdsign_dask.engine.graph import Ref
from hdsign_dask.engine.memory import is_wide
from hdsign_dask.engine.parts import Part
from hdsign_dask.engine.problem import Job, Subsets
from hdsign_dask.engine.scaling import columns_in_memory, fit_in_memory
from hdsign_dask.engine.selection import distinct
from hdsign_dask.engine.sweeps import Setting, Stage
from hdsign_dask.stats import Array

_MOST_TESTS_A_BATCH = 256


@dataclass(frozen=True)
class _Batch:
    ids: Array
    subsets: Subsets
    """Members as rows of the pass's pieces, end to end."""
    features: Array
    """The flat feature position of each member."""
    mu: float | Array
    piece_starts: Array
    cells: Array
    groups: dict[int, Array]
    absent: Array | None


def lay_out(stage: Stage, busy: int) -> list[Ref]:
    """Tasks that give the `Findings` of the gathered subsets; ``busy`` tasks can run at once."""
    problem, selection, ids = stage.problem, stage.plan.selection, stage.plan.gathered
    assert problem.subsets is not None
    assert selection.features is not None
    ids = ids[np.argsort(problem.subsets.members[problem.subsets.starts[ids]], kind="stable")]
    subsets = selection.columns(problem.subsets.take(ids))
    needed = distinct(subsets.members, int(selection.offsets[-1]))
    starts = np.searchsorted(needed, selection.offsets)
    if len(needed) < selection.offsets[-1]:  # The pass has columns for large subsets too.
        subsets = Subsets(subsets.starts, np.searchsorted(needed, subsets.members))
    features, pieces = selection.features[needed], {}
    for at in np.flatnonzero(np.diff(starts)).tolist():
        columns, take = (
            needed[starts[at] : starts[at + 1]] - selection.offsets[at],
            selection.takes[at],
        )
        pieces[at] = stage.graph.add(
            _piece, stage.reads[at], columns if take is None else take[columns]
        )

    groups = {group: problem.groups[group] for group in stage.plan.groups}
    findings, absent = [], problem.absent_in(stage.cells, range(problem.source.n_rows))
    for span in _batches(subsets.sizes, stage, busy):
        members = subsets.members[subsets.starts[span.start] : subsets.starts[span.stop]]
        touched = distinct(np.searchsorted(starts, members, "right") - 1, len(starts))
        own, own_features = Subsets.of_sizes(subsets.sizes[span], members), features[members]
        mu = problem.mu_at(own_features)
        batch = _Batch(
            ids[span], own, own_features, mu, starts[touched], stage.cells, groups, absent
        )
        inputs = [pieces[at] for at in touched.tolist()]
        findings.append(stage.graph.add(_test_batch, batch, stage.setting, *inputs))
    return findings


def _batches(sizes: Array, stage: Stage, busy: int) -> Iterator[slice]:
    source = stage.problem.source
    width = stage.plan.batch_bytes // (len(stage.cells) * source.n_rows * source.itemsize)
    tests = len(stage.cells) * len(stage.plan.groups)
    count = min(_MOST_TESTS_A_BATCH // tests, -(-len(sizes) * len(stage.plan.slabs) // (4 * busy)))
    ends, start = np.cumsum(sizes), 0
    while start < len(sizes):
        full = int(np.searchsorted(ends, ends[start] - sizes[start] + width, "right"))
        stop = max(start + 1, min(full, start + count))
        yield slice(start, stop)
        start = stop


def _piece(raw: Array, columns: Array) -> Array:
    """The needed columns of a block as (cells, columns, rows), so that each is contiguous."""
    piece = np.empty((len(raw), len(columns), raw.shape[1]), raw.dtype)
    for at in range(0, len(columns), 512):  # In strips, since a whole transpose misses the cache.
        piece[:, at : at + 512] = raw[:, :, columns[at : at + 512]].transpose(0, 2, 1)
    return piece


def _test_batch(batch: _Batch, setting: Setting, *pieces: Array) -> Findings:
    table, findings = _collect(batch, pieces), []
    for group, rows in batch.groups.items():
        by_gram = is_wide(len(rows), batch.subsets.sizes, setting.options)
        totals = (_total(*one, setting) for one in _parts(batch, table, group, by_gram))
        findings += wide.finish_all(totals, rows, setting)
        for job, part in _parts(batch, table, group, ~by_gram):
            findings.append(tall.in_memory(job, part, setting, columns_in_memory(part, setting)))
    return merge(*findings)


def _collect(batch: _Batch, pieces: tuple[Array, ...]) -> Array:
    """(cells, members, rows), with each subset's members together."""
    members = batch.subsets.members
    order = np.argsort(members)
    cuts = [*np.searchsorted(members, batch.piece_starts, sorter=order), len(order)]
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    table = np.empty((len(batch.cells), len(members), pieces[0].shape[2]), dtype)
    for at, piece in enumerate(pieces):
        places = order[cuts[at] : cuts[at + 1]]
        table[:, places] = piece.take(members[places] - batch.piece_starts[at], axis=1)
    return table


def _parts(batch: _Batch, table: Array, group: int, chosen: Array) -> Iterator[tuple[Job, Part]]:
    starts, ids = batch.subsets.starts.tolist(), batch.ids.tolist()
    rows, features = batch.groups[group], partial(np.asarray, batch.features)
    for number, cell in enumerate(batch.cells.tolist()):
        values, absent = table[number].T, None if batch.absent is None else batch.absent[number]
        for at in np.flatnonzero(chosen).tolist():
            columns = range(starts[at], starts[at + 1])
            part = Part(values, rows, columns, batch.mu, cell, 0, features, absent)
            yield Job(cell, group, ids[at]), part


def _total(job: Job, part: Part, setting: Setting) -> tuple[Job, Any, Any]:
    fit = fit_in_memory(part, setting)
    kernel = wide.pair_products if setting.options.scale == "leave_two_out" else wide.gram
    return job, kernel(part, setting, fit), fit
