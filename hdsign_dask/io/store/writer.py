"""Create cohort stores. docs/formats.md describes what is written."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from hdsign_dask.io.store.cohort import FORMAT_KEY, FORMAT_VERSION, IDENTITY_KEY, NAME_KEY
from hdsign_dask.stats import Array

VARIABLE = "data"
DIMS = ("sample", "feature")
LABEL_CHUNK = 250_000

_CHUNK_BYTES = 8_000_000
_MOST_WHOLE_ROWS = 4096
# Every chunk is written and carries a checksum, so that loss and damage both show. Level -1
# packs measured values about as well as level 1, and unpacks them up to twice as fast.
_STORAGE: dict[str, Any] = {
    "compressors": ZstdCodec(level=-1, checksum=True),
    "config": {"write_empty_chunks": True},
}


def is_cohort(path: Path) -> bool:
    return has_attribute(path, FORMAT_KEY)


def has_attribute(path: Path, name: str) -> bool:
    try:
        return name in json.loads((path / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def chunks_for(n_samples: int, n_features: int, itemsize: int) -> tuple[int, int]:
    """Return chunks of whole columns if the cohort is wide, of rows if tall, else squares."""
    entries = _CHUNK_BYTES // itemsize
    if n_samples > max(n_features, 256) and n_features <= _MOST_WHOLE_ROWS:
        return _even(n_samples, entries // n_features), n_features
    rows = n_samples if n_samples <= _MOST_WHOLE_ROWS else _even(n_samples, math.isqrt(entries))
    return rows, _even(n_features, entries // rows)


def _even(length: int, longest: int) -> int:
    return math.ceil(length / math.ceil(length / longest))


class CohortWriter:
    """A new store, whose matrix and coordinates the caller fills: one writer for each chunk."""

    def __init__(
        self,
        path: Path,
        shape: tuple[int, int],
        dtype: Any,
        chunks: tuple[int, int] | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        marked = {FORMAT_KEY: FORMAT_VERSION, **(attrs or {})}
        self._taken = {VARIABLE, *DIMS, "zarr.json"}
        self._path = path
        self._group = zarr.create_group(path, zarr_format=3, attributes=marked)
        self.data = self._group.create_array(
            VARIABLE,
            shape=shape,
            dtype=dtype,
            chunks=chunks or chunks_for(*shape, np.dtype(dtype).itemsize),
            fill_value=np.nan,
            dimension_names=DIMS,
            **_STORAGE,
        )

    def empty_coordinate(
        self, name: str, dim: str, dtype: Any, attrs: Mapping[str, Any] | None = None
    ) -> Any:
        size = self.data.shape[DIMS.index(dim)]
        own = name
        if name not in DIMS:
            while name.casefold() in self._taken:  # Some disks ignore case.
                name += "_"
            self._taken.add(name.casefold())
            listed = f"{self.data.attrs.get('coordinates', '')} {name}"
            self.data.attrs["coordinates"] = listed.strip()
        fill = np.nan if np.dtype(dtype).kind == "f" else None
        return self._group.create_array(
            name,
            shape=(size,),
            dtype=str if np.dtype(dtype).kind in "OUT" else dtype,
            chunks=(min(size, LABEL_CHUNK),),
            fill_value=fill,
            dimension_names=(dim,),
            attributes={**(attrs or {}), **({} if own == name else {NAME_KEY: own})},
            **_STORAGE,
        )

    def coordinate(
        self, name: str, dim: str, values: Array, attrs: Mapping[str, Any] | None = None
    ) -> None:
        self.empty_coordinate(name, dim, values.dtype, attrs)[:] = values

    def close(self) -> None:
        """Consolidate the metadata, so that plain `xarray.open_zarr` opens the store quietly."""
        self._group.attrs[IDENTITY_KEY] = _identity(self._path)
        with quiet_consolidation():
            zarr.consolidate_metadata(self._group.store)


def _identity(store: Path) -> str:
    """Return a hash of the contents, from the checksum at the end of each chunk."""
    digest = hashlib.sha256()
    for path in sorted(store.glob("*/c/**/*")):
        if path.is_file():
            with path.open("rb") as file:
                size = file.seek(-4, os.SEEK_END)
                digest.update(f"{path.relative_to(store).as_posix()} {size}".encode() + file.read())
    return digest.hexdigest()[:32]


@contextmanager
def quiet_consolidation() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield
