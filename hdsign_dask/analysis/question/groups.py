"""Groups of samples that are tested apart."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.alignment import along_samples
from hdsign_dask.errors import InputError, warn
from hdsign_dask.io.labels import coordinate_name
from hdsign_dask.io.spelling import check_spellings
from hdsign_dask.stats import Array


@dataclass(frozen=True)
class Groups:
    rows: tuple[Array, ...]
    name: Hashable | None = None
    """The coordinate that names the groups, or None where all samples are one group."""
    labels: Array | None = None

    @staticmethod
    def of(by: Any, cohort: Cohort) -> "Groups":
        n = cohort.x.sizes[cohort.sample_dim]
        if by is None:
            return Groups((np.arange(n),))
        if isinstance(by, str):
            unstorable = re.search(r"[/\\]|^\.", by)
            name = coordinate_name(by) if unstorable else by
            values = cohort.coordinate(by, [cohort.sample_dim], "by")
        else:
            name = getattr(by, "name", None) or "group"
            values = along_samples(by, cohort, "by")
        codes, labels = categories(values)
        if len(labels) == 0:
            raise InputError(f"by: no sample has a value of {name!r}.")
        check_spellings(name, labels)
        if (codes < 0).any():
            first = Namer(cohort)(None, int(np.argmin(codes)), None)
            warn(f"Left out {np.sum(codes < 0)} sample(s) with no {name!r}, such as {first}.")
        rows = tuple(np.flatnonzero(codes == code) for code in range(len(labels)))
        return Groups(rows, name, labels)


def categories(values: Array) -> tuple[Array, Array]:
    """Return each value's code, and the sorted labels.

    A missing or empty label gets the code -1.
    """
    if values.dtype.kind == "O":
        values = np.where(pd.Series(values).isin([""]), np.array(None), values)
    codes, labels = pd.factorize(values, sort=True)
    return codes, np.asarray(labels)
