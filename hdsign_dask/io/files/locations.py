"""Find the Zarr store behind a path or a URL."""

import os
import re
import zipfile
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from hdsign_dask.errors import InputError

Location = str | os.PathLike[str]

METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
_EXTRAS = {"s3": "s3", "http": "http", "https": "http"}


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def local_path(location: Location) -> Path:
    """An absolute path, since workers have other working folders. It must exist."""
    path = Path(location).expanduser().resolve()
    if not path.exists():
        raise InputError(f"{os.fspath(location)} does not exist.")
    return path


def find_store(
    location: Location | Store, storage_options: dict[str, Any] | None = None
) -> tuple[Store, str]:
    """A read-only store, and the path of the data within it."""
    if isinstance(location, Store):
        return location, ""
    if is_url(location):
        try:
            return FsspecStore.from_url(str(location), storage_options, read_only=True), ""
        except ImportError as error:
            extra = _EXTRAS.get(str(location).split("://")[0])
            hint = f' Install it with: pip install "hdsign-dask[{extra}]".' if extra else ""
            raise InputError(f"Cannot open {location}: {error}.{hint}") from error
        except (ValueError, OSError) as error:
            raise InputError(f"Cannot open {location}: {error}") from error
    path = local_path(location)
    if path.is_dir():
        return LocalStore(path, read_only=True), ""
    root = zip_root(path)
    if root is None:
        raise InputError(f"{location} is not a Zarr store. `hdsign import` makes one from a table.")
    return ZipStore(path, mode="r"), root


def zip_root(path: Path) -> str | None:
    """The folder of the store in a zip file, which people make with or without the top folder."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        places = [name.rpartition("/") for name in archive.namelist()]
    return min((folder for folder, _, name in places if name in METADATA), key=len, default=None)


def without_secrets(location: str) -> str:
    """A URL can hold credentials before its host and in its query."""
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", location) if "://" in location else location
