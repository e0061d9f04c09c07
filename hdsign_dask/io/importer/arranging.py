"""Orient a matrix as samples by features, join its sheet, and settle repeated labels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.declarations import Notes
from hdsign_dask.io.labels import are_row_numbers, id_columns, warn_of_dates, without_version
from hdsign_dask.io.matrices.spill import Axis, Matrix
from hdsign_dask.io.not_data import measured, name_odd_ones
from hdsign_dask.io.read_options import Reading, orientation_question
from hdsign_dask.io.spelling import near_miss
from hdsign_dask.io.text.sample_sheet import Sheet
from hdsign_dask.stats import Array


@dataclass(frozen=True)
class Arranged:
    read: Callable[[Any, Any], Array]
    """Returns the values of some samples and features. The feature -1 is all missing."""
    dtype: np.dtype[Any]
    coords: dict[str, dict[str, Array]]
    """The coordinates by dim and by name, with the dim's own labels first."""
    unlabelled: tuple[str, ...] = ()
    """The dims that were given positions for labels."""
    notes: dict[str, Notes] = field(default_factory=dict)
    """The attributes of the coordinates, by dim."""


def arrange(
    matrix: Matrix, reading: Reading, sheet: Sheet | None, source: object, known_samples: Any
) -> Arranged:
    if sheet is not None:
        sheet.turn_to(matrix.rows.labels, matrix.columns.labels)
    flipped = _features_in(matrix, reading, sheet, source) == "rows"
    samples, features = (matrix.columns, matrix.rows) if flipped else (matrix.rows, matrix.columns)
    n_samples, n_features = matrix.values.shape[:: -1 if flipped else 1]
    sample_labels = _labels(samples, n_samples)
    feature_labels = _labels(features, n_features)
    warn_of_dates(feature_labels, source)
    rows, from_sheet = measured(sample_labels, source), dict[str, Array]()
    if sheet is None or not reading.drop_unmatched:  # Else only those that are kept count.
        _refuse_repeats(samples, sample_labels, rows, source, "samples", "Rename or remove one.")
    if sheet is not None and samples.labels is None:
        raise InputError(f"{source} has no sample labels, so the sheet cannot be joined by ID.")
    if sheet is not None:
        joined, from_sheet = sheet.join(sample_labels[rows], reading.drop_unmatched, known_samples)
        rows = rows[joined]
        _refuse_repeats(samples, sample_labels, rows, source, "samples", "Rename or remove one.")
        if are_row_numbers(sample_labels) and (others := id_columns(samples.coords)):
            warn(
                f"{source}: the sheet is joined by the samples' labels, which are row numbers. If "
                f"{others[0]!r} holds their IDs, give --label-column {others[0]}."
            )
    else:
        name_odd_ones(sample_labels[rows], source, "sample", alike=True)
    columns, merger = settled_features(features, feature_labels, reading, source)

    def take(some_rows: Array, wanted: Array) -> Array:
        places = np.where(wanted < 0, -1, columns[wanted])
        return (
            matrix.values.take(places, some_rows).T
            if flipped
            else matrix.values.take(some_rows, places)
        )

    def read(some_samples: Any, some_features: Any) -> Array:
        return merger.read(partial(take, rows[_array(some_samples)]), _array(some_features))

    own = {
        name: reading.missing_in_sheet.in_column(one)
        for name, one in _at(samples.coords, rows).items()
    }
    coords = {
        "sample": {"sample": sample_labels[rows], **own, **from_sheet},
        "feature": _at({"feature": feature_labels, **features.coords}, columns[merger.firsts]),
    }
    unlabelled = tuple(
        dim for dim, axis in (("sample", samples), ("feature", features)) if axis.labels is None
    )
    return Arranged(
        read,
        matrix.values.dtype,
        coords,
        unlabelled,
        {"sample": samples.notes | (sheet.notes if sheet else {}), "feature": features.notes},
    )


def settled_features(
    axis: Axis, labels: Array, reading: Reading, source: object
) -> tuple[Array, "Merger"]:
    """Return the places of the features that are measurements, and how to merge their repeats."""
    columns = measured(labels, source, reading.known_features)
    name_odd_ones(labels[columns], source, "feature")
    if reading.duplicates == "error":
        remedy = "Pick a rule with --duplicates: first, mean or sum. Or give --label-column."
        _refuse_repeats(axis, labels, columns, source, "features", remedy)
    return columns, Merger(labels[columns], reading.duplicates)


def _at(coords: dict[str, Array], places: Array) -> dict[str, Array]:
    return {name: values[places] for name, values in coords.items()}


def _array(places: Any) -> Array:
    return np.arange(places.start, places.stop) if isinstance(places, range) else np.asarray(places)


def _labels(axis: Axis, count: int) -> Array:
    return np.arange(count) if axis.labels is None else axis.labels


def _features_in(matrix: Matrix, reading: Reading, sheet: Sheet | None, source: object) -> str:
    if matrix.features_in is not None and reading.features_in not in (None, matrix.features_in):
        raise InputError(
            f"{source} has its features in {matrix.features_in}; leave out --features-in."
        )
    given = matrix.features_in or reading.features_in
    if given is not None:
        return given
    labels = {"rows": matrix.rows.labels, "columns": matrix.columns.labels}
    clues: list[dict[str, float]] = []
    if sheet is not None:  # The axis that the sheet names holds the samples, so the other wins.
        named = {
            axis: 0.0 if own is None else max(sheet.counts(own).values()) / len(own)
            for axis, own in labels.items()
        }
        clues.append({"rows": named["columns"], "columns": named["rows"]})
    if len(reading.known_features):
        known = _loosely(list(reading.known_features))
        clues.append(
            {
                name: max((_loosely(one).isin(known).mean() for one in _texts(axis)), default=0)
                for name, axis in (("rows", matrix.rows), ("columns", matrix.columns))
            }
        )
    for clue in clues:
        if max(clue.values()) > 2 * min(clue.values()):
            return max(clue, key=clue.__getitem__)
    for own in labels.values() if sheet is not None and not any(clues[0].values()) else ():
        if own is not None and sheet is not None and near_miss(own, sheet.texts):
            raise sheet.mismatch(own)
    shown = {
        axis: "have no labels" if own is None else f"look like {listing(own[:3])}"
        for axis, own in labels.items()
    }
    against = (
        "the sets or the cohort"
        if sheet is None
        else f"the IDs of {sheet.name}, such as {listing(sheet.ids()[:3])},"
    )
    raise orientation_question(
        source,
        f"Rows {shown['rows']} and columns {shown['columns']}; matching them with {against} does "
        "not tell. ",
    )


def _texts(axis: Axis) -> list[Array]:
    """Return the labels of an axis, and the annotations by which sets might name its entries."""
    return (
        []
        if axis.labels is None
        else [axis.labels, *(c for c in axis.coords.values() if c.dtype.kind == "O")]
    )


def _loosely(labels: Any) -> "pd.Series[Any]":
    return without_version(pd.Series(labels, dtype=object).astype(str).str.casefold())


def _refuse_repeats(
    axis: Axis, labels: Array, kept: Array, source: object, what: str, remedy: str
) -> None:
    index = pd.Index(labels[kept])
    if index.is_unique:
        return
    repeated = index[index.duplicated()].unique()
    lines = [] if axis.lines is None else list(map(str, axis.lines[kept][index == repeated[0]][:5]))
    where = f" ({repeated[0]} is on lines {' and '.join(lines)})" if lines else ""
    raise InputError(
        f"{source}: several {what} have the label {listing(repeated)}{where}. {remedy}"
    )


class Merger:
    """Reads the columns that share a label as one feature."""

    def __init__(self, labels: Array, rule: str) -> None:
        codes = np.arange(len(labels)) if rule == "error" else pd.factorize(labels)[0]
        self.rule = rule
        self.order = np.argsort(codes, kind="stable")
        self.counts = np.bincount(codes)
        self.starts = np.cumsum(self.counts) - self.counts
        self.firsts = self.order[self.starts]
        if len(self.firsts) < len(labels):
            warn(
                f"Took the {rule} of the features that share the label "
                f"{listing(labels[self.firsts[self.counts > 1]])}."
            )

    def read(self, take: Callable[[Array], Array], features: Array) -> Array:
        values = take(np.where(features < 0, -1, self.firsts[features]))
        counts = np.where(features < 0, 1, self.counts[features])
        if self.rule not in ("mean", "sum") or counts.max(initial=1) == 1:
            return values
        totals = values.astype(np.float64)
        for rank in range(1, counts.max()):
            more = np.flatnonzero(counts > rank)
            totals[:, more] += take(self.order[self.starts[features[more]] + rank])
        merged: Array = totals / counts if self.rule == "mean" else totals
        return merged
