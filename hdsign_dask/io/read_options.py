"""How to read a user's file, where the file itself does not tell."""

import shlex
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

from hdsign_dask.errors import InputError, one_of
from hdsign_dask.io.missing_codes import MissingCodes

Duplicates = Literal["error", "first", "mean", "sum"]
Orientation = Literal["rows", "columns"]
Decimal = Literal[".", ","]
Dtype = Literal["float32", "float64"]

Progress = Callable[[str, float, float], None]
"""Takes the name of a step, how much of it is done, and its total."""


def no_progress(_step: str, _done: float, _total: float) -> None:
    pass


@dataclass(frozen=True)
class Reading:
    """The options of `import_cohort`, which documents them."""

    features_in: str | None = None
    samples: Any = None
    var: str | None = None
    sample_dim: str | None = None
    feature_dim: str | Sequence[str] | None = None
    duplicates: str = "error"
    drop_unmatched: bool = False
    annotations: Sequence[str] = ()
    header: bool | None = None
    row_labels: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    dtype: str | None = None
    features: Any = None
    id_column: str | None = None
    label_column: str | None = None
    long: Sequence[str] | None = None
    na_values: Any = ()
    samples_na_values: Any = ()
    known_features: Collection[str] = ()
    """Labels that some features are expected to have, which tell the orientation."""
    known_samples: Collection[str] = ()
    """The cells of the sample sheet."""
    known_columns: Collection[str] = ()
    """Names that are annotations if the table has such columns."""
    progress: Progress = no_progress

    def __post_init__(self) -> None:
        if self.long and not len(self.long) == len(set(self.long)) == 3:
            raise InputError(
                "long (--long) names three columns: the feature, the sample and the value."
            )
        one_of("duplicates", self.duplicates, get_args(Duplicates))
        for name, choices in (("features_in", Orientation), ("decimal", Decimal), ("dtype", Dtype)):
            if getattr(self, name) is not None:
                one_of(name, getattr(self, name), get_args(choices))

    @cached_property
    def missing(self) -> MissingCodes:
        """The further codes for a missing value in the matrix."""
        return MissingCodes.of(self.na_values, "na_values")

    @cached_property
    def missing_in_sheet(self) -> MissingCodes:
        """Those in what describes the samples."""
        return MissingCodes.of(self.samples_na_values, "samples_na_values")


def if_missing(cell: str) -> str:
    """Return the advice for a cell of the matrix that is no finite number."""
    return f"If it means a missing value, give --na-values={shlex.quote(cell[:60])} (na_values)."


def require_orientation(reading: Reading, name: object) -> None:
    """Ask for the orientation before the file is read, if nothing that is in it could tell."""
    if reading.features_in is None and reading.samples is None and not len(reading.known_features):
        raise orientation_question(name)


def orientation_question(name: object, reason: str = "") -> InputError:
    return InputError(
        f"Are the features of {name} in its rows or in its columns? {reason}"
        "Give --features-in rows or --features-in columns (features_in)."
    )
