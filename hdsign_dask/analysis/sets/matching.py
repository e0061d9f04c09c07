"""Match the members of named sets to the features."""

import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask.system import CPU_COUNT

from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.analysis.sets.aliases import Aliases, better_ways, respelled
from hdsign_dask.engine.blocks.grid import spans
from hdsign_dask.engine.planning.problem import Subsets
from hdsign_dask.engine.runtime.heap import give_back
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.labels import MARKS, are_row_numbers, coords_along, id_columns, plain
from hdsign_dask.stats import Array

# Filtered matrices lack many members of any collection, so only far fewer matches are suspect.
_POOR_MATCH = 0.25
_MEMBERS_A_TASK = 200_000


@dataclass(frozen=True)
class Matched:
    subsets: Subsets
    n_listed: Array
    n_matched: Array
    rate: float
    """The share of all distinct members that are among the features."""
    feature_names: Array | None = None
    """With ``match_on``, the names by which the sets know each feature."""


@dataclass(frozen=True)
class Matching:
    ignore_case: bool = False
    match_on: Any = None
    ignore_version: bool = False
    position: str | None = None
    chromosome: str | None = None
    """This coordinate and ``position`` place the features, for sets that are regions."""
    each_region: bool = False


def match(lists: Sequence[Any], cohort: Cohort, how: Matching) -> Matched:
    """Return the features of each set. Repeats count once, a poor match warns, and none is an
    error.
    """
    if not any(map(len, lists)):
        raise InputError("Every set is empty.")
    if how.match_on is None:
        _warn_of_row_numbers(lists, cohort)
    if how.match_on is not None or how.ignore_version:
        return _match_aliases(lists, cohort, how)
    ignore_case = how.ignore_case
    labels = cohort.labels(cohort.feature_dims[0]) if len(cohort.feature_dims) == 1 else None
    if _have_several_names(labels):
        return _match_aliases(lists, cohort, how)
    texts = _joined_texts(lists)
    codes, ids, found = _find_text(texts, labels) or (*_encode(lists, texts), None)
    del texts
    if found is None or (ignore_case and (found < 0).any()):
        found = _find(np.asarray(ids), labels, cohort, ignore_case)
    if np.mean(found >= 0) < 0.9:
        _explain_if_poor(np.asarray(ids), found, labels, cohort, ignore_case)

    del labels, ids
    give_back()
    return _counted(lists, codes, found, int(np.prod(cohort.feature_shape)))


def _match_aliases(lists: Sequence[Any], cohort: Cohort, how: Matching) -> Matched:
    aliases = Aliases.of(cohort, how.match_on, how.ignore_version, how.ignore_case)
    codes, ids = _encode(lists, _joined_texts(lists))
    found = aliases.names.get_indexer(respelled(ids, how.ignore_version, how.ignore_case))
    if np.mean(found >= 0) < 0.9:
        _explain_if_poor(np.asarray(ids), found, aliases.names, cohort, how.ignore_case)
    named = _counted(lists, codes, found, len(aliases.names))
    count = int(np.prod(cohort.feature_shape))
    names = (
        None if how.match_on is None else aliases.names_of_features(np.asarray(ids), found, count)
    )
    return replace(named, subsets=aliases.expand(named.subsets), feature_names=names)


def _have_several_names(labels: pd.Index | None) -> bool:
    if labels is None or labels.inferred_type != "string":
        return False
    text = "\n".join(labels.dropna().to_numpy())
    return any(mark in text for mark in MARKS)


def _warn_of_row_numbers(lists: Sequence[Any], cohort: Cohort) -> None:
    """Warn where members would match labels that only count the rows, beside a column of IDs."""
    (dim, *more), x = cohort.feature_dims, cohort.x
    if more or dim not in x.coords or not str(x[dim][0].item()).isdecimal():
        return
    others = {name: one for name, one in coords_along(x, [dim]).items() if name != dim}
    if not others or not are_row_numbers(plain(x[dim].values)):
        return
    if names := id_columns({name: plain(one.values) for name, one in others.items()}):
        members = pd.Index(
            respelled(_encode(lists[:200], _joined_texts(lists[:200]))[1], False, False)
        )
        counts = [
            members.isin(Aliases.of(cohort, name, False, False).names).sum() for name in names
        ]
        name = names[int(np.argmax(counts))]
        if max(counts) or isinstance(
            lists[0], pa.StringArray
        ):  # Else they may be meant as positions.
            warn(
                "The features' labels are mere row numbers, which sets can match only by chance. "
                f"If {name!r} holds the IDs that they list, give match_on (--match-on {name})."
            )


def _counted(lists: Sequence[Any], codes: Array, found: Array, n_features: int) -> Matched:
    # Members that match nothing get numbers past the features, so that one sort counts both.
    sizes = np.array([len(one) for one in lists])
    numbers = np.where(found >= 0, found, n_features + np.arange(len(found)))
    listed = Subsets.of_sizes(sizes, codes)
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        runs = spans(sizes, _MEMBERS_A_TASK, len(sizes))
        parts = pool.map(partial(_distinct, listed, numbers, n_features), runs)
        n_listed, n_matched, members = map(np.concatenate, zip(*parts, strict=True))
    return Matched(
        Subsets.of_sizes(n_matched, members), n_listed, n_matched, float(np.mean(found >= 0))
    )


def _distinct(listed: Subsets, numbers: Array, n_features: int, run: slice) -> tuple[Array, ...]:
    """Return how many distinct members each of a run of sets has, how many match, and those in
    order.
    """
    span, sizes = n_features + len(numbers), listed.sizes[run]
    starts = np.arange(len(sizes) + 1) * span
    keys = numbers[listed.members[listed.starts[run.start] : listed.starts[run.stop]]]
    keys += np.repeat(starts[:-1], sizes)
    keys.sort()
    keys = keys[np.diff(keys, prepend=-1) > 0]
    firsts = np.searchsorted(keys, starts)
    n_matched = np.searchsorted(keys, starts[:-1] + n_features) - firsts[:-1]
    keys %= span
    members = keys[keys < n_features].astype(np.int32 if n_features < 2**31 else np.int64)
    return np.diff(firsts), n_matched, members


def _joined_texts(lists: Sequence[Any]) -> pa.StringArray | None:
    if all(isinstance(one, pa.StringArray) for one in lists):
        return pa.concat_arrays(lists)
    return _as_texts(lists) if isinstance(next(iter(lists[0]), None), str) else None


def _encode(lists: Sequence[Any], texts: pa.StringArray | None) -> tuple[Array, Any]:
    """Return a code for each member of each list, and the distinct members."""
    if texts is not None:
        encoded = texts.dictionary_encode()
        return encoded.indices.to_numpy(), encoded.dictionary
    if all(
        isinstance(one, np.ndarray) and one.dtype.kind == "i" and one.ndim == 1 for one in lists
    ):
        flat = np.concatenate(lists)
    else:
        flat = np.fromiter(itertools.chain.from_iterable(lists), object, sum(map(len, lists)))
    try:
        codes, ids = pd.factorize(flat, use_na_sentinel=False)
    except TypeError as error:
        raise InputError(f"The members of a set must be feature labels: {error}.") from error
    return codes, ids


def _as_texts(lists: Sequence[Any]) -> pa.StringArray | None:
    """Return all members in Arrow, which hashes them faster than pandas, or None unless all are
    text.
    """
    try:
        nested = pa.array(lists)
    except (pa.ArrowException, ValueError, TypeError, OverflowError):
        return None
    plain = isinstance(nested, pa.ListArray) and isinstance(nested.values, pa.StringArray)
    return nested.values if plain and nested.values.null_count == 0 else None


def _find_text(
    members: pa.StringArray | None, labels: pd.Index | None
) -> tuple[Array, pa.StringArray, Array] | None:
    """Return what `_encode` and `_find` give, without making Python strings of the members.

    It returns None where it cannot tell: for labels that are not text, and for one that is there
    twice.
    """
    if members is None or labels is None or labels.inferred_type != "string":
        return None
    texts = _as_texts([labels.to_numpy()])
    places = None if texts is None else _places(members, texts)
    if texts is None or places is None:
        return None
    lost = np.flatnonzero(places < 0)
    is_listed = np.zeros(len(texts) + 1, bool)
    is_listed[places] = True
    listed, others = np.flatnonzero(is_listed[:-1]), members.take(lost).dictionary_encode()
    codes = np.cumsum(is_listed, dtype=np.int32)[places] - 1
    codes[lost] = len(listed) + others.indices.to_numpy()
    ids = pa.concat_arrays([texts.take(listed), others.dictionary])
    return codes, ids, np.append(listed, np.full(len(others.dictionary), -1))


def _places(members: pa.StringArray, labels: pa.StringArray) -> Array | None:
    """Return each member's place among the labels, or -1; or None if a label is there twice.

    Both are dealt into buckets, which threads share, and whose hash tables stay in the cache.
    """
    count = min(1 + len(members) // _MEMBERS_A_TASK, 255) | 1
    places = np.full(len(members), -1, np.int32)

    def look_up(wanted: Array, known: Array) -> bool:
        texts = labels.take(known)
        found = pc.index_in(members.take(wanted), texts).fill_null(-1).to_numpy()
        places[wanted] = np.append(known, -1)[found]
        return len(texts.unique()) == len(texts)

    with ThreadPoolExecutor(CPU_COUNT) as pool:
        buckets = pool.map(partial(_buckets, count), (members, labels))
        return places if all(pool.map(look_up, *buckets)) else None


def _buckets(count: int, texts: pa.StringArray) -> list[Array]:
    """Return the places of the texts, grouped by their last three bytes."""
    ends = np.frombuffer(texts.buffers()[1], np.int32)[texts.offset :][: len(texts) + 1]
    data, keys = np.frombuffer(texts.buffers()[2], np.uint8), np.zeros(len(texts), np.uint8)
    for back in (1, 2, 3) if len(data) else ():
        at = ends[1:] - back
        keys = keys * 31 + data.take(at, mode="clip") * (at >= ends[:-1])
    keys %= count
    order = np.argsort(keys, kind="stable").astype(np.int32)
    return np.split(order, np.cumsum(np.bincount(keys, minlength=count))[:-1])


def _find(ids: Array, labels: pd.Index | None, cohort: Cohort, ignore_case: bool) -> Array:
    """Return the flat position of each ID, or -1."""
    if len(cohort.feature_dims) > 1 and isinstance(ids[0], tuple):
        return _find_on_grid(ids, cohort)
    if labels is None:
        numbers = np.asarray(pd.to_numeric(pd.Series(ids), errors="coerce"), dtype=float)
        valid = (numbers >= 0) & (numbers < np.prod(cohort.feature_shape)) & (numbers % 1 == 0)
        return np.where(valid, numbers, -1).astype(np.int64)
    wanted = pd.Index(ids, dtype=labels.dtype if labels.dtype == ids.dtype else None)
    types = {wanted.inferred_type, labels.inferred_type}
    if len(types) > 1 and "string" in types:
        wanted, labels = wanted.astype(str), labels.astype(str)  # Entrez IDs are text in a file.
    found = _look_up(wanted, labels, "")
    if ignore_case and (found < 0).any():
        found[found < 0] = _look_up(
            _folded(wanted[found < 0]), _folded(labels), " once case is ignored"
        )
    return found


def _look_up(wanted: pd.Index, labels: pd.Index, when: str) -> Array:
    if labels.is_unique:
        found: Array = labels.get_indexer(wanted)
        return found
    repeated = labels.duplicated(keep=False)
    ambiguous = wanted[wanted.isin(labels[repeated])].unique()
    if len(ambiguous):
        raise InputError(
            f"Several features have the label {listing(ambiguous)}{when}, so sets that list it are "
            "ambiguous. Make the labels unique; `hdsign import --duplicates` has rules for that."
        )
    return np.append(np.flatnonzero(~repeated), -1).take(_look_up(wanted, labels[~repeated], when))


def _find_on_grid(ids: Array, cohort: Cohort) -> Array:
    dims = cohort.feature_dims
    if not all(isinstance(one, tuple) and len(one) == len(dims) for one in ids):
        raise InputError(f"Each member of a set must be a tuple with a label for {listing(dims)}.")
    places = []
    for dim, wanted in zip(dims, zip(*ids, strict=True), strict=True):
        labels = cohort.labels(dim)
        labels = pd.RangeIndex(cohort.x.sizes[dim]) if labels is None else labels
        places.append(_look_up(pd.Index(wanted), labels, ""))
    flat = np.ravel_multi_index(places, cohort.feature_shape, mode="clip")
    return np.where(np.min(places, axis=0) >= 0, flat, -1)


def _folded(labels: pd.Index) -> pd.Index:
    return labels.astype(str).str.casefold()


def _explain_if_poor(
    ids: Array, found: Array, labels: pd.Index | None, cohort: Cohort, ignore_case: bool
) -> None:
    count = folded = int(np.sum(found >= 0))
    if labels is not None and not ignore_case:
        folded = int(_folded(pd.Index(ids)).isin(_folded(labels)).sum())
    if count >= _POOR_MATCH * len(ids) and folded - count < 0.1 * len(ids):
        return
    features = f"are positions from 0 to {int(np.prod(cohort.feature_shape)) - 1}"
    features = features if labels is None else f"look like {listing(labels[:5])}"
    message = f"Unmatched members look like {listing(ids[found < 0][:5])}; features {features}."
    if better := better_ways(ids, cohort, folded):
        message += better
    elif folded > count:
        message += f" Ignoring case (ignore_case, --ignore-case) would match {folded:,}."
    elif labels is not None:
        message += (
            " Case is not the cause; do both use the same kind of ID? A table of the features "
            "(--features, with --match-on) can translate."
        )
    if count == 0:
        raise InputError(f"No set member matches a feature. {message}")
    share = f"{count:,} of {len(ids):,} distinct set members ({count / len(ids):.0%})"
    warn(f"Only {share} match a feature. {message}")
