"""Every way to give feature sets, brought to one form."""

import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.analysis.question.alignment import along_features
from hdsign_dask.analysis.question.groups import categories
from hdsign_dask.analysis.sets import masks
from hdsign_dask.analysis.sets.aliases import Aliases, respelled
from hdsign_dask.analysis.sets.matching import Matching, match
from hdsign_dask.analysis.sets.windows import Windows, lay_regions, lay_windows
from hdsign_dask.engine.planning.problem import Subsets
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.files.formats import detect_format
from hdsign_dask.io.labels import SEVERAL_THINGS, as_text, plain, several_names
from hdsign_dask.io.matrices.xarray_matrix import open_dataset
from hdsign_dask.io.sets import EitherWay, read_compact_sets
from hdsign_dask.io.text.set_formats import Regions
from hdsign_dask.io.text.set_table import SET_HEADERS
from hdsign_dask.stats import Array


@dataclass(frozen=True)
class FeatureSets:
    names: Array
    subsets: Subsets
    n_listed: Array
    n_matched: Array
    match_rate: float = 1.0
    coords: dict[str, Array] = field(default_factory=dict)
    feature_names: Array | None = None
    """With ``match_on``, the names by which the sets know each feature."""

    @staticmethod
    def of(sets: Any, cohort: Cohort, how: Matching | None = None) -> "FeatureSets":
        how = how or Matching()
        if isinstance(sets, os.PathLike) or (isinstance(sets, str) and _is_file(sets, cohort)):
            sets = read_any_sets(sets)
        if isinstance(sets, EitherWay):
            sets = sets.resolved(_share_of_features(cohort, how))
        if how.match_on is not None and not isinstance(sets, Mapping | pd.DataFrame):
            raise InputError("match_on goes with sets that list their members.")
        if isinstance(sets, Regions):
            sets = Regions(one.unnamed for one in sets) if how.each_region else sets
            return _of_positions(*lay_regions(sets, cohort, how.position, how.chromosome))
        if isinstance(sets, Windows):
            return _of_positions(*lay_windows(sets, cohort))
        if isinstance(sets, str):
            return _by_label(cohort.coordinate(sets, cohort.feature_dims, "sets (or give a file)"))
        if isinstance(sets, pd.DataFrame):
            sets = _from_frame(sets, cohort, how)
        elif isinstance(sets, xr.Dataset):
            sets = _named(masks.of_dataset(sets, cohort))
        elif isinstance(sets, xr.DataArray | np.ndarray) and _are_masks(sets, cohort):
            sets = _named(masks.split(sets, cohort))
        elif isinstance(sets, xr.DataArray):
            return _by_label(along_features(sets, cohort, "sets"))
        if not isinstance(sets, Mapping):
            raise InputError(
                "sets must be a mapping of name to members, a file, the name of a feature "
                f"coordinate, boolean masks or Windows, not {type(sets).__name__}."
            )
        return _from_mapping(sets, cohort, how)


def read_any_sets(path: Any, encoding: str | None = None, columns: Any = (None, None)) -> Any:
    """Return a file's sets: lists of members, regions, or the masks of a NetCDF file."""
    if Path(path).is_file() and detect_format(path) == "netcdf":
        with open_dataset(path) as data:
            return data.load()
    return read_compact_sets(path, encoding, columns)


def _share_of_features(cohort: Cohort, how: Matching) -> Callable[[list[str]], float] | None:
    """Return a function that gives the share of some texts that name a feature, however loosely."""
    if how.match_on is None and cohort.feature_dims[0] not in cohort.x.coords:
        return None
    known = Aliases.of(cohort, how.match_on, True, True).names
    return lambda cells: float(pd.Index(respelled(cells, True, True)).isin(known).mean())


def _are_masks(given: xr.DataArray | Array, cohort: Cohort) -> bool:
    """Return whether an array holds masks. 0s and 1s on the features alone are a map of two
    regions.
    """
    is_map = isinstance(given, xr.DataArray) and set(given.dims) <= set(cohort.feature_dims)
    return given.dtype == bool or (not is_map and masks.is_mask(given))


def _named(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    return dict(zip(_names(name for name, _ in pairs), (mask for _, mask in pairs), strict=True))


def members_of(sets: Any) -> list[str]:
    """Return some labels that features should have, which tell the orientation of a table."""
    if isinstance(sets, EitherWay):
        return sets.cells
    lists = sets.values() if isinstance(sets, dict) else []
    members = itertools.chain.from_iterable(one.to_pylist() for one in lists)
    return list(set(itertools.islice(members, 100_000)))


def _is_file(name: str, cohort: Cohort) -> bool:
    return name not in cohort.x.coords and (bool(Path(name).suffix) or Path(name).exists())


def _of_positions(
    names: Any, members: Sequence[Array], coords: dict[str, Array] | None = None
) -> FeatureSets:
    sizes = np.array([len(one) for one in members])
    subsets = Subsets.of_sizes(sizes, np.concatenate(members))
    return FeatureSets(_names(names), subsets, sizes, sizes, coords=coords or {})


def _names(names: Iterable[Any]) -> Array:
    given = list(names)
    if all(isinstance(name, int | float | np.number) for name in given):
        return np.array(given)
    text = pd.Index([str(name) for name in given])
    if not text.is_unique:
        raise InputError(f"Several sets have the name {listing(text[text.duplicated()].unique())}.")
    return np.array(text, object)


def _by_label(labels: Array) -> FeatureSets:
    """Return a set for each label. A feature whose label has several names is in each one's."""
    values, features = plain(labels).ravel(), np.arange(labels.size)
    if any(isinstance(one, str) and re.search(SEVERAL_THINGS, one) for one in pd.unique(values)):
        texts = pd.Series(values).dropna().map(as_text).astype(object)
        parted = several_names(texts, SEVERAL_THINGS).reset_index().drop_duplicates()
        features, values = parted.iloc[:, 0].to_numpy(int), parted.iloc[:, 1].to_numpy(object)
    codes, names = categories(values)
    if len(names) == 0:
        raise InputError("sets: no feature has a label.")
    order = np.argsort(codes, kind="stable")
    return _of_positions(
        names, np.split(features[order], np.searchsorted(codes[order], range(len(names))))[1:]
    )


def _from_frame(frame: pd.DataFrame, cohort: Cohort, how: Matching) -> dict[Any, Any]:
    """Return the sets of a table whose columns are masks, or that has columns of set and member."""
    if len(frame.columns) and all(masks.is_mask(frame[name]) for name in frame.columns):
        return {name: frame[name] for name in frame.columns}
    first, second = (0, 1) if frame.shape[1] == 2 else _set_and_member(frame, cohort, how)
    by_set = frame.iloc[:, second].groupby(frame.iloc[:, first].to_numpy(), sort=False)
    return {name: members.dropna().tolist() for name, members in by_set}


def _set_and_member(frame: pd.DataFrame, cohort: Cohort, how: Matching) -> tuple[int, int]:
    """Return the columns of the set and of the member.

    The members are those that match most features. The set is told by its name, or by being text.
    """
    names = list(map(str, frame.columns))
    known: Any = np.arange(cohort.feature_shape[0]).astype(str)
    if how.match_on is not None or cohort.feature_dims[0] in cohort.x.coords:
        known = Aliases.of(cohort, how.match_on, how.ignore_version, how.ignore_case).names
    shares = [
        pd.Index(respelled(one.dropna().unique(), how.ignore_version, how.ignore_case))
        .isin(known)
        .sum()
        for _, one in frame.items()
    ]
    member = int(np.argmax(shares)) if shares else 0
    others = [
        at for at, dtype in enumerate(frame.dtypes) if at != member and dtype.kind not in "fb"
    ]
    by_name = ([at for at in others if one.fullmatch(names[at])] for one in SET_HEADERS)
    named = next(filter(None, by_name), None)
    if len(names) < 2 or not any(shares) or len(named or others) != 1:
        raise InputError(
            f"Cannot tell the set and the member among the columns {listing(names)}. Give those "
            "two columns, in that order."
        )
    chosen = (named or others)[0], member
    rest = listing(name for at, name in enumerate(names) if at not in chosen)
    warn(
        f"Took the sets from {names[chosen[0]]!r} and their members from {names[member]!r}; "
        f"{rest} is not used."
    )
    return chosen


def _from_mapping(sets: Mapping[Any, Any], cohort: Cohort, how: Matching) -> FeatureSets:
    if not sets:
        raise InputError("sets is empty; give at least one set.")
    p = math.prod(cohort.feature_shape)
    given = [_members(name, members, cohort, p) for name, members in sets.items()]
    listed = [at for at, (_, is_mask) in enumerate(given) if not is_mask]
    if not listed:
        return _of_positions(sets, [members for members, _ in given])
    matched = match([given[at][0] for at in listed], cohort, how)
    if len(listed) == len(given):
        return FeatureSets(
            _names(sets),
            matched.subsets,
            matched.n_listed,
            matched.n_matched,
            matched.rate,
            feature_names=matched.feature_names,
        )
    members = [one for one, _ in given]
    n_listed = np.array([len(one) for one in members])
    n_matched = n_listed.copy()
    n_listed[listed], n_matched[listed] = matched.n_listed, matched.n_matched
    for rank, at in enumerate(listed):
        members[at] = matched.subsets[rank]
    return FeatureSets(
        _names(sets),
        _of_positions(sets, members).subsets,
        n_listed,
        n_matched,
        matched.rate,
        feature_names=matched.feature_names,
    )


def _members(name: Any, members: Any, cohort: Cohort, p: int) -> tuple[Any, bool]:
    """Return the labels of one set, or the positions that its mask picks, and which of the two.

    The cohort has ``p`` features.
    """
    if isinstance(members, pa.StringArray):
        return members, False
    if isinstance(members, str | bytes) or not isinstance(members, Iterable):
        raise InputError(f"Set {name!r} must be a list of features or a mask, not {members!r}.")
    given: Any = (
        members if isinstance(members, list | tuple) or hasattr(members, "dtype") else list(members)
    )
    if isinstance(given, list | tuple):
        first = given[0] if given else None
        numbers = isinstance(first, Real) and len(given) == p
        if not (isinstance(first, bool | np.bool_) or (numbers and masks.is_mask(given))):
            return given, False
    elif given.dtype.kind != "b" and not (_spans(given, cohort, p) and masks.is_mask(given)):
        return plain(np.asarray(given)), False
    return masks.positions(given, cohort, name), True


def _spans(given: Any, cohort: Cohort, p: int) -> bool:
    """Return whether ``given`` may have a value for each feature, as a mask does."""
    labelled = isinstance(given, xr.DataArray) and set(given.dims) <= set(cohort.feature_dims)
    return labelled or np.ndim(given) > 1 or bool(given.size >= p)
