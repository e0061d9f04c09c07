"""Every way to give feature sets, brought to one form."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from hdsign_dask.analysis.alignment import along_features
from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.analysis.groups import categories
from hdsign_dask.analysis.matching import match
from hdsign_dask.analysis.windows import Windows, lay_windows
from hdsign_dask.engine.planning.problem import Subsets
from hdsign_dask.errors import InputError, listing
from hdsign_dask.io.labels import plain
from hdsign_dask.io.sets import read_compact_sets
from hdsign_dask.stats import Array


@dataclass(frozen=True)
class FeatureSets:
    names: Array
    subsets: Subsets
    n_listed: Array
    match_rate: float = 1.0
    coords: dict[str, Array] = field(default_factory=dict)

    @staticmethod
    def of(sets: Any, cohort: Cohort, ignore_case: bool = False) -> "FeatureSets":
        if isinstance(sets, Windows):
            return _of_positions(*lay_windows(sets, cohort))
        if isinstance(sets, os.PathLike) or (isinstance(sets, str) and _is_file(sets, cohort)):
            sets = read_compact_sets(sets)
        elif isinstance(sets, str):
            return _by_label(cohort.coordinate(sets, cohort.feature_dims, "sets (or give a file)"))
        elif isinstance(sets, pd.DataFrame):
            sets = _from_frame(sets)
        elif isinstance(sets, xr.DataArray | np.ndarray) and sets.dtype == bool:
            sets = _from_masks(sets, cohort)
        elif isinstance(sets, xr.DataArray):
            return _by_label(along_features(sets, cohort, "sets"))
        if not isinstance(sets, Mapping):
            raise InputError(
                "sets must be a mapping of name to members, a file, the name of a feature "
                f"coordinate, boolean masks or Windows, not {type(sets).__name__}."
            )
        return _from_mapping(sets, cohort, ignore_case)


def members_of(sets: Any) -> list[str]:
    """Some labels that features should have, which tell the orientation of a table."""
    lists = sets.values() if isinstance(sets, Mapping) else []
    members = itertools.chain.from_iterable(one.to_pylist() for one in lists)
    return list(set(itertools.islice(members, 100_000)))


def _is_file(name: str, cohort: Cohort) -> bool:
    return name not in cohort.x.coords and (bool(Path(name).suffix) or Path(name).exists())


def _of_positions(
    names: Any, members: Sequence[Array], coords: dict[str, Array] | None = None
) -> FeatureSets:
    sizes = np.array([len(one) for one in members])
    subsets = Subsets.of_sizes(sizes, np.concatenate(members))
    return FeatureSets(_names(names), subsets, sizes, coords=coords or {})


def _names(names: Iterable[Any]) -> Array:
    given = list(names)
    if all(isinstance(name, int | float | np.number) for name in given):
        return np.array(given)
    text = pd.Index([str(name) for name in given])
    if not text.is_unique:
        raise InputError(f"Several sets have the name {listing(text[text.duplicated()].unique())}.")
    return np.array(text, object)


def _by_label(labels: Array) -> FeatureSets:
    codes, names = categories(plain(labels).ravel())
    if len(names) == 0:
        raise InputError("sets: no feature has a label.")
    order = np.argsort(codes, kind="stable")
    return _of_positions(
        names, np.split(order, np.searchsorted(codes[order], range(len(names))))[1:]
    )


def _from_frame(frame: pd.DataFrame) -> dict[Any, Any]:
    """Boolean columns are masks; otherwise the two columns are set and member."""
    if len(frame.columns) and all(dtype.kind == "b" for dtype in frame.dtypes):
        return {name: frame[name] for name in frame.columns}
    if frame.shape[1] != 2:
        raise InputError(f"A table of sets has two columns, set and member, not {frame.shape[1]}.")
    by_set = frame.iloc[:, 1].groupby(frame.iloc[:, 0].to_numpy(), sort=False)
    return {name: members.dropna().tolist() for name, members in by_set}


def _from_masks(masks: xr.DataArray | Array, cohort: Cohort) -> dict[Any, Any]:
    if isinstance(masks, np.ndarray):
        return {"mask": masks} if masks.shape == cohort.feature_shape else dict(enumerate(masks))
    others = [dim for dim in masks.dims if dim not in cohort.feature_dims]
    if len(others) > 1:
        raise InputError(f"Masks have one dim beside the features', not {listing(others)}.")
    if not others:
        return {masks.name or "mask": masks}
    names = _names(masks[others[0]].values)
    return {name: masks.isel({others[0]: at}) for at, name in enumerate(names)}


def _from_mapping(sets: Mapping[Any, Any], cohort: Cohort, ignore_case: bool) -> FeatureSets:
    if not sets:
        raise InputError("sets is empty; give at least one set.")
    given = [_members(name, members, cohort) for name, members in sets.items()]
    listed = [at for at, (_, is_mask) in enumerate(given) if not is_mask]
    if not listed:
        return _of_positions(sets, [members for members, _ in given])
    matched = match([given[at][0] for at in listed], cohort, ignore_case)
    if len(listed) == len(given):
        return FeatureSets(_names(sets), matched.subsets, matched.n_listed, matched.rate)
    members = [one for one, _ in given]
    n_listed = np.array([len(one) for one in members])
    n_listed[listed] = matched.n_listed
    for rank, at in enumerate(listed):
        members[at] = matched.subsets[rank]
    return FeatureSets(_names(sets), _of_positions(sets, members).subsets, n_listed, matched.rate)


def _members(name: Any, members: Any, cohort: Cohort) -> tuple[Any, bool]:
    """The labels of one set, or the positions that its mask picks, and which of the two."""
    if isinstance(members, pa.StringArray):
        return members, False
    if isinstance(members, str | bytes) or not isinstance(members, Iterable):
        raise InputError(f"Set {name!r} must be a list of features or a mask, not {members!r}.")
    given: Any = (
        members if isinstance(members, list | tuple) or hasattr(members, "dtype") else list(members)
    )
    if isinstance(given, list | tuple):
        if not given or not isinstance(given[0], bool | np.bool_):
            return given, False
    elif given.dtype.kind != "b":
        return plain(np.asarray(given)), False
    return np.flatnonzero(along_features(given, cohort, f"The mask of set {name!r}")), True
