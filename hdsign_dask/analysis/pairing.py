"""Paired designs: each subject's change from its own baseline."""

import re
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.analysis.cohort import MISSED, VARYING, as_labelled
from hdsign_dask.analysis.groups import categories
from hdsign_dask.errors import InputError, listing, unknown, warn
from hdsign_dask.io.labels import SAMPLE_DIM, Dim, coordinate_name, plain
from hdsign_dask.stats import Array


def paired_differences(x: Any, *, subject: str, visit: str, baseline: Any) -> xr.DataArray:
    """Each subject's later visits less its baseline, without reading the matrix.

    Parameters
    ----------
    x : DataArray or path
        A cohort with one sample for each subject and visit.
    subject, visit : str
        Coordinates on the samples, such as the columns of a sample sheet.
    baseline : label
        The value of ``visit`` to subtract.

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
    subject = _sample_coordinate(x, "subject", subject)
    visit = _sample_coordinate(x, "visit", visit)
    if subject == visit or x[subject].dims != x[visit].dims:
        raise InputError("subject and visit must be two different coordinates on the samples.")
    (dim,) = x[subject].dims
    if x.dtype.kind not in "biuf":
        raise InputError(f"The data have dtype {x.dtype}; differences need real numbers.")
    who, subjects = categories(plain(x[subject].values))
    when, visits = _visits(plain(x[visit].values))
    rows = _rows(x, dim, (who, when), (subjects, visits))
    first = _baseline(visits, baseline, visit)
    before = rows[:, first]
    after = np.delete(rows, first, axis=1)
    later = np.delete(visits, first)
    if not (after[before >= 0] >= 0).any():
        raise InputError(f"No subject has both {visit} {visits[first]} and another visit.")
    if (before < 0).any():
        warn(f"Left out, for want of a baseline sample: {subject} {listing(subjects[before < 0])}.")
    constant, varying = _within_subjects(x.drop_vars(visit), dim, who, subjects)
    attrs = {SAMPLE_DIM: dim} | {f"{VARYING}{name}": one for name, one in varying.items()}
    subjects, after, kept = subjects[before >= 0], after[before >= 0], before >= 0
    if (after < 0).any():
        missed = [f"{subjects[i]} at {visit} {later[j]}" for i, j in np.argwhere(after < 0)]
        warn(
            f"{len(missed)} missed visit(s), each left out of that visit's tests: "
            f"{listing(missed)}."
        )

    x = x.transpose(dim, ...)
    coords: dict[Hashable, Any] = {
        name: c.variable for name, c in x.coords.items() if dim not in c.dims
    }
    coords |= {name: (dim, values[kept]) for name, values in constant.items()}
    coords |= {dim: (dim, subjects), visit: (visit, later), MISSED: ((dim, visit), after < 0)}
    data = _differences(x, before[kept], after)
    return xr.DataArray(data, coords, (dim, visit, *x.dims[1:]), x.name, attrs)


def _sample_coordinate(x: xr.DataArray, role: str, name: str) -> str:
    known = [str(key) for key, coord in x.coords.items() if coord.ndim == 1 and key not in x.dims]
    for candidate in (name, coordinate_name(name)):
        if candidate in known:
            return candidate
    if not known:
        raise InputError(f"{role} is {name!r}, but the data have no sample sheet (--samples).")
    raise unknown(f"{role} column", name, known)


def _visits(values: Array) -> tuple[Array, Array]:
    """Codes and labels in the order a person would list them: day2 before day10."""
    codes, labels = categories(values)
    if labels.dtype.kind != "O":
        return codes, labels
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(one)) for one in labels]
    order = np.argsort(padded)
    return np.where(codes < 0, -1, np.argsort(order)[codes]), labels[order]


def _baseline(visits: Array, baseline: Any, column: str) -> int:
    at = find_label(visits, baseline)
    if len(at) == 0:
        raise unknown(f"baseline in {column!r}:", baseline, visits)
    return int(at[0])


def find_label(values: Array, label: Any) -> Array:
    """The positions of ``label``, which may be the text of a number or a date."""
    try:
        if values.dtype.kind in "iuf":
            number = float(label)
            same = values == (values.dtype.type(number) if values.dtype.kind == "f" else number)
        elif values.dtype.kind in "Mm":
            same = values == (pd.Timestamp if values.dtype.kind == "M" else pd.Timedelta)(label)
        else:
            same = values.astype(str) == str(label)
    except (TypeError, ValueError):
        return np.zeros(0, int)
    return np.flatnonzero(same)


def _rows(
    x: xr.DataArray, dim: Dim, codes: tuple[Array, Array], labels: tuple[Array, Array]
) -> Array:
    """The sample of each subject and visit, or -1."""
    (who, when), names = codes, plain(x[dim].values)
    placed = (who >= 0) & (when >= 0)
    if not placed.all():
        warn(f"Left out, for want of a subject or a visit: {dim} {listing(names[~placed])}.")
    rows = np.full([len(one) for one in labels], -1)
    for row in np.flatnonzero(placed):
        if rows[who[row], when[row]] >= 0:
            twins = names[(who == who[row]) & (when == when[row])]
            raise InputError(
                f"Samples {listing(twins)} are all of subject {labels[0][who[row]]} at visit "
                f"{labels[1][when[row]]}. Keep one, or average them first."
            )
        rows[who[row], when[row]] = row
    return rows


def _within_subjects(
    x: xr.DataArray, dim: Dim, who: Array, subjects: Array
) -> tuple[dict[Hashable, Array], dict[Hashable, str]]:
    """Each subject's value of the coordinates that none has two values of; and for each of the
    others, a subject that has two.
    """
    constant, varying = {}, {}
    for name, coord in x.coords.items():
        if coord.dims == (dim,) and name != dim:
            values = plain(coord.values)
            codes = categories(values)[0]
            chosen = np.zeros(len(subjects), int)
            # Sheets often fill such a column on one of a subject's rows only.
            given = np.flatnonzero((who >= 0) & (codes >= 0))
            for rows in (np.flatnonzero(who >= 0), given):
                chosen[who[rows]] = rows
            differing = given[codes[given] != codes[chosen[who[given]]]]
            if len(differing):
                varying[name] = str(subjects[who[differing[0]]])
            else:
                constant[name] = values[chosen]
    return constant, varying


def _differences(x: xr.DataArray, before: Array, after: Array) -> da.Array:
    strips = {x.dims[0]: -1} | dict.fromkeys(x.dims[1:], "auto")
    data = (x if x.chunks is not None else x.chunk(strips)).data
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
    """In float64, since unsigned counts would wrap. inf - inf stays infinite, not missing."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(first), np.inf, later.astype(np.float64) - first)
