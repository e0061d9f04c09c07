"""Groups of samples that are tested apart."""

import itertools
import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.alignment import along_samples
from hdsign_dask.errors import InputError, warn
from hdsign_dask.io.labels import as_text, coordinate_name, has_coordinate
from hdsign_dask.io.spelling import check_spellings
from hdsign_dask.stats import Array

_MOST_COMBINATIONS = 1_000_000


class Names(list[str]):
    """A list of coordinates, which is never taken for the samples' labels, however long it is."""


@dataclass(frozen=True)
class Groups:
    """One group for each combination of the labels of ``by``."""

    rows: tuple[Array, ...]
    """The samples of each group, in the order of a table over `labels`. Some may have none."""
    labels: Mapping[Hashable, Array] = field(default_factory=dict)
    """The labels of each coordinate. It is empty where all samples are one group."""

    @staticmethod
    def of(by: Any, cohort: Cohort) -> "Groups":
        """Return the groups of a coordinate, of one label a sample, or of a list of either."""
        n, codes, labels = cohort.x.sizes[cohort.sample_dim], [], dict[Hashable, Array]()
        for name, values in _columns(by, cohort).items():
            own, labels[name] = categories(values)
            if len(labels[name]) == 0:
                raise InputError(f"by: no sample has a value of {name!r}.")
            check_spellings(name, labels[name])
            if (own < 0).any():
                first = Namer(cohort)(None, int(np.argmin(own)), None)
                warn(f"Left out {np.sum(own < 0)} sample(s) with no {name!r}, such as {first}.")
            codes.append(own)
        if not codes:
            return Groups((np.arange(n),))
        shape, rows = [*map(len, labels.values())], np.flatnonzero(np.min(codes, axis=0) >= 0)
        if len(rows) == 0:
            raise InputError("by: no sample has a value of every coordinate.")
        if len(shape) > 1 and math.prod(shape) > _MOST_COMBINATIONS:
            raise InputError(f"by gives {math.prod(shape):,} groups for {n:,} samples.")
        numbers = np.ravel_multi_index(tuple(own[rows] for own in codes), shape)
        ends = np.cumsum(np.bincount(numbers, minlength=math.prod(shape)))
        return Groups(tuple(np.split(rows[np.argsort(numbers, kind="stable")], ends[:-1])), labels)

    @property
    def all_rows(self) -> Array:
        """The samples that are in some group, in order."""
        return np.sort(np.concatenate(self.rows))

    def words(self) -> list[str]:
        """Return each group in words, such as "tissue 'liver', sex 'f'"."""
        each = ([f"{name} {as_text(one)!r}" for one in own] for name, own in self.labels.items())
        return list(map(", ".join, itertools.product(*each)))


def _columns(by: Any, cohort: Cohort) -> dict[Hashable, Array]:
    """Return the samples' values of each coordinate or array that ``by`` gives."""
    n, columns = cohort.x.sizes[cohort.sample_dim], dict[Hashable, Array]()
    several = isinstance(by, list | tuple) and len(by) != n
    several = several and (
        len(by) == 0
        or any(np.ndim(one) == 1 or has_coordinate(cohort.x, one) for one in by)
        or (len(by) < 3 and all(isinstance(one, str) for one in by))
    )
    for at, one in enumerate(
        [] if by is None else by if several or isinstance(by, Names) else [by], start=1
    ):
        if isinstance(one, str):
            name = coordinate_name(one) if re.search(r"[/\\]|^\.", one) else one
            columns[name] = cohort.coordinate(one, [cohort.sample_dim], "by")
        else:
            name = getattr(one, "name", None) or "group"
            columns[f"{name}{at}" if name in columns else name] = along_samples(one, cohort, "by")
    return columns


def categories(values: Array) -> tuple[Array, Array]:
    """Return each value's code, and the sorted labels.

    A missing or empty label gets the code -1.
    """
    if values.dtype.kind == "O":
        values = np.where(pd.Series(values).isin([""]), np.array(None), values)
    codes, labels = pd.factorize(values, sort=True)
    return codes, np.asarray(labels)
