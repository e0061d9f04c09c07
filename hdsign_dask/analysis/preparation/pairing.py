"""Paired designs: each subject's change from its own baseline."""

import re
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.analysis.cohort import MISSED, as_labelled, in_strips
from hdsign_dask.analysis.preparation.units import Units, differing_in, sample_coordinates
from hdsign_dask.analysis.question.groups import categories
from hdsign_dask.analysis.question.selecting import find_label
from hdsign_dask.errors import InputError, listing, unknown, warn
from hdsign_dask.io.labels import Dim, as_text, plain
from hdsign_dask.io.spelling import check_spellings
from hdsign_dask.stats import Array

_LEAST_FILLED = 0.04
"""The share of subjects × visits below which the visits are taken for dates."""


def paired_differences(
    x: Any, *, subject: str, visit: str, baseline: Any, by: str | Sequence[str] | None = None
) -> xr.DataArray:
    """Return each subject's later visits less its baseline, without reading the matrix.

    Parameters
    ----------
    x : DataArray or path
        A cohort with one sample for each subject and visit.
    subject, visit : str
        Coordinates on the samples, such as the columns of a sample sheet.
    baseline : label
        The value of ``visit`` to subtract.
    by : str or list of str
        Coordinates, such as the tissue, within whose labels each subject's samples are paired.

    Returns
    -------
    xarray.DataArray
        In float64. The sample dim keeps its name and now holds the subjects, and a dim named
        after ``visit`` holds the other visits. Coordinates that are constant within each subject
        stay. A missed visit is NaN and is marked in the coordinate ``missed_visit``, so tests
        leave that subject out of that visit under any ``nan_policy``.

    Examples
    --------
    >>> import xarray as xr
    >>> coords = {"who": ("sample", list("aabb")), "day": ("sample", [0, 7, 7, 0])}
    >>> x = xr.DataArray([[1], [4], [9], [2]], coords, ("sample", "feature"))
    >>> paired_differences(x, subject="who", visit="day", baseline=0).values.ravel().tolist()
    [3.0, 7.0]
    """
    x = as_labelled(x)
    ((subject,), dim), ((visit,), other) = (
        sample_coordinates(x, role, [name])
        for role, name in (("subject", subject), ("visit", visit))
    )
    if subject == visit or dim != other:
        raise InputError("subject and visit must be two different coordinates on the samples.")
    if x.dtype.kind not in "biuf":
        raise InputError(f"The data have dtype {x.dtype}; differences need real numbers.")
    units, (when, visits) = Units.of(x, [subject]), _visits(plain(x[visit].values))
    # Without repeats, a subject whose visits differ in ``by`` is a slip, which the test names.
    if by is not None and len(_repeats(units.codes, when)):
        names = [subject, by] if isinstance(by, str) else [subject, *by]
        units = Units.of(x, sample_coordinates(x, "by", names)[0])
    subjects = units.labels
    check_spellings(visit, visits)
    _refuse_own_dates(units.codes, when, visit, visits)
    rows = _rows(x, dim, (units.codes, when), (subjects, visits))
    first = _baseline(visits, baseline, visit)
    before = rows[:, first]
    after = np.delete(rows, first, axis=1)
    later = np.delete(visits, first)
    if not (after[before >= 0] >= 0).any():
        raise InputError(f"No subject has both {visit} {visits[first]} and another visit.")
    if (before < 0).any():
        warn(f"Left out, for want of a baseline sample: {subject} {listing(subjects[before < 0])}.")
    subjects, after, kept = subjects[before >= 0], after[before >= 0], before >= 0
    if (after < 0).any():
        missed = [f"{subjects[i]} at {visit} {later[j]}" for i, j in np.argwhere(after < 0)]
        warn(
            f"{len(missed)} missed visit(s), each left out of that visit's tests: "
            f"{listing(missed)}."
        )

    x = x.transpose(dim, ...)
    coords, attrs = units.labelling(x.drop_vars(visit), kept)
    coords |= {visit: (visit, later), MISSED: ((dim, visit), after < 0)}
    data = _differences(x, before[kept], after)
    return xr.DataArray(data, coords, (dim, visit, *x.dims[1:]), x.name, attrs)


def _repeats(who: Array, when: Array) -> Array:
    """Return the samples whose subject has an earlier one at that visit."""
    return np.flatnonzero(
        pd.MultiIndex.from_arrays([who, when]).duplicated() & (who >= 0) & (when >= 0)
    )


def _refuse_own_dates(who: Array, when: Array, name: str, visits: Array) -> None:
    placed = (who >= 0) & (when >= 0)
    n_subjects, sharing = len(np.unique(who[placed])), np.sort(np.bincount(when[placed]))
    unshared = len(sharing) > 4 and n_subjects > 2 and sharing[-2] == 1
    if unshared or placed.sum() < _LEAST_FILLED * n_subjects * len(visits):
        raise InputError(
            f"{name!r} has {len(visits):,} values for {n_subjects:,} subjects, such as "
            f"{listing(map(as_text, visits[:3]))}, so it looks like each subject's own date. visit "
            "must be a column that the subjects share, such as 'before' and 'after'."
        )


def _visits(values: Array) -> tuple[Array, Array]:
    """Return the visits' codes and labels, in the order a person would list them:
    day2, then day10.
    """
    codes, labels = categories(values)
    if labels.dtype.kind != "O":
        return codes, labels
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(one)) for one in labels]
    order = np.argsort(padded)
    return np.where(codes < 0, -1, np.argsort(order)[codes]), labels[order]


def _baseline(visits: Array, baseline: Any, column: str) -> int:
    at = find_label(visits, baseline)
    if len(at) != 1:
        raise unknown(f"baseline in {column!r}:", baseline, map(as_text, visits))
    return int(at[0])


def _rows(
    x: xr.DataArray, dim: Dim, codes: tuple[Array, Array], labels: tuple[Array, Array]
) -> Array:
    """Return the sample of each subject and visit, or -1."""
    (who, when), names = codes, plain(x[dim].values)
    placed = (who >= 0) & (when >= 0)
    if not placed.all():
        warn(f"Left out, for want of a subject or a visit: {dim} {listing(names[~placed])}.")
    for row in _repeats(who, when)[:1]:
        twins = (who == who[row]) & (when == when[row])
        differing = differing_in(x, dim, twins)
        hint = differing and (
            f" They differ in {listing(differing, 3)}. If subjects are numbered within each "
            f"{differing[0]!r}, give them IDs of their own."
        )
        raise InputError(
            f"Samples {listing(names[twins])} are all of subject {labels[0][who[row]]} at visit "
            f"{labels[1][when[row]]}.{hint or ''}"
            " If they are replicates, average them (average_samples, or --average)."
            " If they are of several tissues or treatments, pair within those (by, or "
            "--by), or select one."
        )
    rows = np.full([len(one) for one in labels], -1)
    rows[who[placed], when[placed]] = np.flatnonzero(placed)
    return rows


def _differences(x: xr.DataArray, before: Array, after: Array) -> da.Array:
    data = in_strips(x, x.dims[0]).data
    if data.numblocks[0] == 1:  # Each stored chunk then gives all visits from one read.
        chunks = (*((size,) for size in after.shape), *data.chunks[1:])
        meta = np.empty((0,) * len(chunks))
        whole: da.Array = data.map_blocks(
            _of_block, before, after, chunks=chunks, new_axis=1, meta=meta
        )
        return whole
    visits = []
    for rows in after.T:
        missed = (rows < 0).reshape(-1, *[1] * (data.ndim - 1))
        visits.append(
            da.where(missed, np.nan, _less(data[np.where(rows < 0, before, rows)], data[before]))
        )
    stacked: da.Array = da.stack(visits, axis=1)
    return stacked


def _of_block(block: Array, before: Array, after: Array) -> Array:
    differences: Array = _less(block[after], block[before][:, None])
    differences[after < 0] = np.nan
    return differences


def _less(later: Any, first: Any) -> Any:
    """Return ``later - first`` in float64, since unsigned counts would wrap. inf - inf stays
    infinite.
    """
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(first), np.inf, later.astype(np.float64) - first)
