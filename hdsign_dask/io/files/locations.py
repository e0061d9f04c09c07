"""Find the Zarr store behind a path or a URL."""

import glob
import os
import time
import zipfile
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.storage import LocalStore, ZipStore

from hdsign_dask.errors import InputError, warn
from hdsign_dask.io.files.remote import RemoteStore, root_among

Location = str | os.PathLike[str]

_EXTRAS = {"s3": "s3", "http": "http", "https": "http"}


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def local_path(location: Location) -> Path:
    """Return the absolute path of a file that must exist, since workers have
    other working folders.
    """
    path = Path(location).expanduser().resolve()
    if not restored(path):
        raise InputError(f"{os.fspath(location)} does not exist.")
    return path


def restored(path: Path) -> bool:
    """Return whether the path exists, after undoing a replacement that was killed half-way."""
    aside = (
        [] if path.exists() else path.parent.glob(f".{glob.escape(path.name)}.????????.replaced")
    )
    for old in aside:
        if old.with_suffix(".partial").exists():
            time.sleep(0.5)  # A writer that lives is about to rename its draft.
            if not path.exists():
                try:
                    old.rename(path)
                except OSError as error:
                    raise InputError(f"A killed writer left {path} as {old}. Rename it.") from error
                warn(f"Restored {path} as it was before a write that was killed.")
    return path.exists()


def find_store(
    location: Location | Store, storage_options: dict[str, Any] | None = None
) -> tuple[Store, str]:
    """Return a read-only store, and the path of the data within it."""
    if isinstance(location, Store):
        return location, ""
    if is_url(location):
        try:
            return RemoteStore(str(location), storage_options), ""
        except ImportError as error:
            extra = _EXTRAS.get(str(location).split("://")[0].rpartition("::")[2])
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
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        return root_among(archive.namelist())
