"""A user's array as a labelled cohort, in which each dim has its role."""

import os
import re
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from hdsign_dask.engine.blocks.readers import unmasked
from hdsign_dask.engine.blocks.source import Axes, Source
from hdsign_dask.engine.blocks.stored_array import from_zarr
from hdsign_dask.errors import InputError, listing, unknown, warn
from hdsign_dask.io.declarations import declared
from hdsign_dask.io.labels import Dim, Dims, coordinate_name, coords_along, find_dims, plain
from hdsign_dask.io.matrices import anndata_matrix
from hdsign_dask.io.store.cohort import FEW_LABELS, open_store, pick_variable
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import MIN_SAMPLES

MISSED = "missed_visit"
VARYING = "hdsign_varying_"
"""The prefix of an attribute that says where a coordinate varied, if pairing or averaging dropped
it.
"""


@dataclass(frozen=True)
class Cohort:
    x: xr.DataArray
    sample_dim: Dim
    feature_dims: tuple[Dim, ...]

    @staticmethod
    def of(x: Any, sample_dim: Dim | None, feature_dim: Dims | None) -> "Cohort":
        array = as_labelled(x)
        cohort = Cohort(array, *find_dims(array, sample_dim, feature_dim))
        cohort._check()
        return cohort

    @property
    def kept_dims(self) -> tuple[Dim, ...]:
        return tuple(d for d in self.x.dims if d != self.sample_dim and d not in self.feature_dims)

    @property
    def feature_shape(self) -> tuple[int, ...]:
        return tuple(self.x.sizes[dim] for dim in self.feature_dims)

    def source(self) -> Source:
        variable, number = self.x.variable, self.x.dims.index
        if variable.chunks is None and not variable._in_memory:  # A file opened without Dask.
            variable = variable.chunk(variable.encoding.get("preferred_chunks") or "auto")
        kept, features = (tuple(map(number, dims)) for dims in (self.kept_dims, self.feature_dims))
        data = variable.data if variable.chunks is not None else variable.values
        return Source.of(data, Axes(kept, number(self.sample_dim), features))

    def lazy(self) -> xr.DataArray:
        return in_strips(self.x, self.sample_dim)

    def missed_visits(self) -> Array | None:
        """Return which samples missed each visit, (slices, samples), as `paired_differences` noted
        it.
        """
        if MISSED not in self.x.coords:
            return None
        sizes = {dim: self.x.sizes[dim] for dim in (*self.kept_dims, self.sample_dim)}
        if not set(self.x[MISSED].dims) <= set(sizes):
            return None
        missed = self.x[MISSED].variable.set_dims(sizes).values.astype(bool)
        return missed.reshape(-1, sizes[self.sample_dim]) if missed.any() else None

    def labels(self, dim: Dim) -> pd.Index | None:
        """Return the labels along ``dim``, or None if it has none."""
        if dim in self.x.indexes:
            return self.x.indexes[dim]
        return pd.Index(plain(self.x[dim].values)) if dim in self.x.coords else None

    def coordinate(self, name: Any, dims: Sequence[Dim], role: str) -> Array:
        """Return the values of a coordinate that lies along ``dims``, in their shape."""
        known = coords_along(self.x, dims)
        name = name if name in known else coordinate_name(str(name))
        if name not in known:
            refuse_varying(self.x, name)
            raise unknown(f"coordinate on {listing(dims)} for {role}:", name, known)
        sizes = {dim: self.x.sizes[dim] for dim in dims}
        return plain(self.x.coords[name].variable.set_dims(sizes).values)

    def _check(self) -> None:
        x = self.x
        if x.dtype.kind not in "biuf":
            kind = {"c": "complex numbers", "M": "dates", "m": "durations"}.get(
                x.dtype.kind, "text or objects"
            )
            raise InputError(f"The data are {kind} (dtype {x.dtype}); the test needs real numbers.")
        for dim in (*self.feature_dims, *self.kept_dims):
            if x.sizes[dim] == 0:
                what = "no features" if dim in self.feature_dims else "nothing to test"
                raise InputError(f"There are {what}: dim {dim!r} has length 0.")
        if x.sizes[self.sample_dim] < MIN_SAMPLES:
            raise InputError(
                f"The test needs at least {MIN_SAMPLES} samples, and dim {self.sample_dim!r} "
                f"has {x.sizes[self.sample_dim]}."
            )
        if np.array_equal(x.encoding.get("_FillValue", 1), 0):
            warn(
                "xarray opened this array with 0 as its code for a missing value, so true zeros "
                "are NaN. If they are data, open the store with hdsign_dask.open_cohort."
            )


class Namer:
    """Describes a place in the data by its labels, and looks up only the labels that it needs."""

    def __init__(self, cohort: Cohort) -> None:
        x = cohort.x
        self._roles = cohort.kept_dims, (cohort.sample_dim,), cohort.feature_dims
        self._sizes = dict(x.sizes)
        self._labels = {dim: x.coords[dim].variable for dim in x.dims if dim in x.coords}

    def __call__(self, slice_number: int | None, row: int | None, feature: int | None) -> str:
        names = [
            place_on(dim, self._labels.get(dim), int(at))
            for dims, flat in zip(self._roles, (slice_number, row, feature), strict=True)
            if flat is not None and dims
            for dim, at in zip(
                dims, np.unravel_index(flat, [self._sizes[d] for d in dims]), strict=True
            )
        ]
        return ", ".join(names) or "the data"

    def samples(self, rows: Array) -> list[str]:
        """Return the samples' labels, with dates as short as they can be."""
        texts = self._texts(self._roles[1], rows)
        return [re.sub(r"(?<=-\d\d)T00:00:00[.0]*$|(?<=:\d\d:\d\d)\.0+$", "", one) for one in texts]

    def features(self, flat: Array) -> list[str]:
        return self._texts(self._roles[2], flat)

    def _texts(self, dims: tuple[Dim, ...], flat: Array) -> list[str]:
        if len(flat) == 0:
            return []
        parts = []
        for dim, at in zip(
            dims, np.unravel_index(flat, [self._sizes[d] for d in dims]), strict=True
        ):
            wanted, back = np.unique(at, return_inverse=True)
            labels = plain(self._labels[dim][wanted].values) if dim in self._labels else wanted
            named = f"{dim}=" * (len(dims) > 1)
            parts.append(np.array([f"{named}{label!s}" for label in labels], object)[back])
        return (
            parts[0].tolist() if len(dims) == 1 else list(map(" ".join, zip(*parts, strict=True)))
        )


def place_on(dim: Dim, labels: xr.Variable | None, at: int) -> str:
    """Return a place along a dim in words, such as "sample 'S01'"."""
    if labels is None:
        return f"{dim} {at}"
    label = labels[at : at + 1].values[0]
    return f"{dim} {str(label)!r}" if isinstance(label, str) else f"{dim} {label}"


def in_strips(x: xr.DataArray, dim: Dim) -> xr.DataArray:
    """Return ``x`` backed by Dask. An array that was not gets chunks that hold all of ``dim``."""
    if x.chunks is not None:
        return x
    chunks = {name: -1 if name == dim else "8MB" for name in x.dims}
    return x.copy(deep=False, data=x.variable.chunk(chunks, name=uuid.uuid4().hex).data)


def refuse_varying(x: xr.DataArray, name: object) -> None:
    subject = x.attrs.get(f"{VARYING}{name}")
    if subject is not None:
        raise InputError(
            f"{name!r} differs between the samples of subject {subject!r}, so their differences, "
            "sums or means have no one value of it. Mend the sample sheet, or select samples first."
        )


def as_labelled(x: Any) -> xr.DataArray:
    if isinstance(x, xr.DataArray):
        return x
    if isinstance(x, xr.Dataset):
        return pick_variable(x, None)
    if isinstance(x, str | os.PathLike):
        return open_store(x, most_labels=FEW_LABELS)
    if isinstance(x, pd.DataFrame):
        return _from_frame(x)
    if anndata_matrix.is_anndata(x):
        return anndata_matrix.labelled(x)
    if isinstance(x, zarr.Array):
        x = from_zarr(x).as_dask()
    elif hasattr(x, "toarray") or hasattr(x, "to_dask_array"):
        raise InputError(f"x is a {type(x).__name__}. Give a dense NumPy, Dask or Zarr array.")
    elif not isinstance(x, da.Array):
        try:
            x = unmasked(x) if isinstance(x, np.ndarray) else np.asarray(x)
        except ValueError as error:
            raise InputError(f"x is not a rectangular array: {error}") from error
    if any(np.isnan(size) for size in x.shape):
        raise InputError("x has chunks of unknown size; call x.compute_chunk_sizes() first.")
    return xr.DataArray(x, dims=("sample", "feature") if x.ndim == 2 else None)


def _from_frame(frame: pd.DataFrame) -> xr.DataArray:
    other = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if other:
        raise InputError(
            f"Columns {listing(other)} hold text or other values that are not real numbers. "
            "Drop them, or move them to the index."
        )
    dtypes = set(frame.dtypes)
    uniform = len(dtypes) == 1 and isinstance(dtypes.pop(), np.dtype)
    values = frame.to_numpy() if uniform else frame.to_numpy(np.float64, na_value=np.nan)
    coords: dict[Hashable, Any] = {}
    for dim, index in (("sample", frame.index), ("feature", frame.columns)):
        for level, name in enumerate(index.names):
            if name is not None and name not in ("sample", "feature"):
                coords[name] = (
                    dim,
                    np.asarray(own := index.get_level_values(level)),
                    declared(own.dtype),
                )
        coords[dim] = dim, np.asarray(index.to_flat_index())
    return xr.DataArray(values, coords, ("sample", "feature"))
