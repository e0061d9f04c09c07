"""Join new samples to an existing cohort."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr

from hdsign_dask.engine.blocks import grid
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.declarations import lasting
from hdsign_dask.io.importer.arranging import Arranged
from hdsign_dask.io.labels import plain
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.store.cohort import NAME_KEY, open_cohort
from hdsign_dask.io.store.writer import DIMS, VARIABLE
from hdsign_dask.stats import Array


class Existing:
    """A cohort that is appended to. It is copied, so that chunks suit the new shape and an
    interruption cannot touch it.
    """

    def __init__(self, path: Path) -> None:
        self.x = open_cohort(path, VARIABLE)
        group = zarr.open_group(path, mode="r", use_consolidated=False)
        self.attrs, self.path = dict(group.attrs), path
        self.coords = {
            dim: {
                str(name): plain(c.values) for name, c in self.x.coords.items() if c.dims == (dim,)
            }
            for dim in DIMS
        }
        self.labels = {dim: self.coords[dim][dim] for dim in DIMS}
        foreign = {str(one.attrs.get(NAME_KEY, name)) for name, one in group.members()} - {
            VARIABLE,
            *self.coords["sample"],
            *self.coords["feature"],
        }
        if foreign:
            raise InputError(
                f"{path} also holds {listing(sorted(foreign))}, which appending would lose."
            )

    def followed_by(self, new: Arranged, reading: Reading) -> Arranged:
        if "feature" in new.unlabelled and self.labels["feature"].dtype.kind == "O":
            raise InputError(
                "The file has no feature labels, so it cannot be aligned with the cohort."
            )
        count = len(self.labels["sample"])
        added = dict(new.coords["sample"])
        if "sample" in new.unlabelled:
            added["sample"] = added["sample"] + count
        twice = pd.Index(added["sample"].astype(str)).intersection(
            self.labels["sample"].astype(str)
        )
        if len(twice):
            raise InputError(f"{self.path} already has the samples {listing(twice)}.")
        columns = self._columns(new, reading.drop_unmatched)
        dtype = np.result_type(self.x.dtype, new.dtype)
        lacking = [name for name in self.coords["sample"] if name not in added]
        if lacking:
            warn(f"The new samples have no {listing(lacking)}; --samples gives them a sheet.")
        samples = {
            name: _joined(
                self.coords["sample"].get(name), added.get(name), count, len(added["sample"])
            )
            for name in self.coords["sample"] | added
        }

        def read(rows: range, features: range) -> Array:
            before = rows[: max(0, count - rows.start)]
            after = range(max(0, rows.start - count), max(0, rows.stop - count))
            kept = self.x.data[grid.index((before, features))].compute(scheduler="synchronous")
            return np.concatenate([kept, new.read(after, columns[features.start : features.stop])])

        own = {str(name): lasting(one.attrs) for name, one in self.x.coords.items()}
        notes = {
            "sample": own | {k: v for k, v in new.notes["sample"].items() if v},
            "feature": own,
        }
        coords = {"sample": samples, "feature": self.coords["feature"]}
        return Arranged(read, dtype, coords, notes=notes)

    def _columns(self, new: Arranged, drop_unmatched: bool) -> Array:
        """Return the place of each of the cohort's features among the new ones."""
        old, given = (
            pd.Index(labels.astype(str))
            for labels in (self.labels["feature"], new.coords["feature"]["feature"])
        )
        columns: Array = given.get_indexer(old)
        lacking, extra = old[columns < 0], given[~given.isin(old)]
        if len(lacking) or len(extra):
            message = (
                f"The features differ. The file lacks {listing(lacking)}; the cohort lacks "
                f"{listing(extra)}."
            )
            if not drop_unmatched or len(lacking) == len(old):
                raise InputError(
                    f"{message} With --drop-unmatched the first become missing values and the "
                    "second are left out."
                )
            warn(message)
        return columns


def _joined(before: Array | None, after: Array | None, n_before: int, n_after: int) -> Array:
    """Return one column of two sheets end to end. If either has it as text, all of it is text."""
    given = [part for part in (before, after) if part is not None]
    if all(part.dtype.kind in "iuf" or not any(part) for part in given):
        numbers = [
            part if part is not None and part.dtype.kind != "O" else np.full(n, np.nan)
            for part, n in ((before, n_before), (after, n_after))
        ]
        return np.concatenate(numbers)
    parts = [
        [""] * n if part is None else [_as_text(value) for value in part.tolist()]
        for part, n in ((before, n_before), (after, n_after))
    ]
    return np.array(parts[0] + parts[1], object)


def _as_text(value: Any) -> str:
    return ("" if np.isnan(value) else f"{value:.15g}") if isinstance(value, float) else str(value)
