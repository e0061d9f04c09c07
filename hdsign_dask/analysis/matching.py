"""Match the members of named sets to the features."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.engine.planning.problem import Subsets
from hdsign_dask.engine.runtime.heap import give_back
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.stats import Array

# Filtered matrices lack many members of any collection, so only far fewer matches are suspect.
_POOR_MATCH = 0.25


@dataclass(frozen=True)
class Matched:
    subsets: Subsets
    n_listed: Array
    rate: float
    """The share of all distinct members that are among the features."""


def match(lists: Sequence[Any], cohort: Cohort, ignore_case: bool) -> Matched:
    """Repeated members count once. No match is an error, and a poor one a warning."""
    if not any(map(len, lists)):
        raise InputError("Every set is empty.")
    labels = cohort.labels(cohort.feature_dims[0]) if len(cohort.feature_dims) == 1 else None
    codes, ids = _encode(lists)
    found = _find_text(ids, labels)
    if found is None or (ignore_case and (found < 0).any()):
        found = _find(np.asarray(ids), labels, cohort, ignore_case)
    rate = float(np.mean(found >= 0))
    if rate < 0.9:
        _explain_if_poor(np.asarray(ids), found, labels, cohort, ignore_case)

    del labels
    give_back()

    # Members that match nothing get numbers past the features, so that one sort counts both.
    n_features = int(np.prod(cohort.feature_shape))
    span = n_features + len(ids)
    keys = np.where(found >= 0, found, n_features + np.arange(len(ids)))[codes]
    del codes
    keys += np.repeat(np.arange(len(lists)) * span, [len(one) for one in lists])
    keys.sort()
    keys = keys[np.concatenate([[True], keys[1:] != keys[:-1]])]
    starts = np.arange(len(lists) + 1) * span
    firsts = np.searchsorted(keys, starts)
    sizes = np.searchsorted(keys, starts[:-1] + n_features) - firsts[:-1]
    keys %= span
    members = keys[keys < n_features].astype(np.int32 if n_features < 2**31 else np.int64)
    return Matched(Subsets.of_sizes(sizes, members), np.diff(firsts), rate)


def _encode(lists: Sequence[Any]) -> tuple[Array, Any]:
    """A code for each member of each list, and the distinct members."""
    if all(isinstance(one, pa.StringArray) for one in lists):
        texts = pa.concat_arrays(lists)
    else:
        texts = _as_texts(lists) if isinstance(next(iter(lists[0]), None), str) else None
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
    """All members in Arrow, which hashes them faster than pandas; None unless all are text."""
    try:
        nested = pa.array(lists)
    except (pa.ArrowException, ValueError, TypeError, OverflowError):
        return None
    plain = isinstance(nested, pa.ListArray) and isinstance(nested.values, pa.StringArray)
    return nested.values if plain and nested.values.null_count == 0 else None


def _find_text(ids: Any, labels: pd.Index | None) -> Array | None:
    """`_find` for IDs in Arrow, without making strings of them; None where it cannot tell."""
    if not isinstance(ids, pa.StringArray) or labels is None or labels.inferred_type != "string":
        return None
    give_back()
    texts = _as_texts([labels.to_numpy()])
    if texts is None:
        return None
    places = pc.index_in(texts, ids).fill_null(-1).to_numpy()
    matched = np.flatnonzero(places >= 0)
    found = np.full(len(ids), -1)
    found[places[matched]] = matched
    return found if np.count_nonzero(found >= 0) == len(matched) else None


def _find(ids: Array, labels: pd.Index | None, cohort: Cohort, ignore_case: bool) -> Array:
    """The flat position of each ID, or -1."""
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
    if folded > count:
        message += f" Ignoring case (ignore_case, --ignore-case) would match {folded:,}."
    elif labels is not None:
        message += " Case is not the cause; do both use the same kind of ID?"
    if count == 0:
        raise InputError(f"No set member matches a feature. {message}")
    share = f"{count:,} of {len(ids):,} distinct set members ({count / len(ids):.0%})"
    warn(f"Only {share} match a feature. {message}")
