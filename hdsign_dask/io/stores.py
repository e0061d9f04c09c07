"""Find the Zarr store behind a path or a URL."""

import os
import zipfile
from pathlib import Path
from typing import Any

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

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


class WholeStore(WrapperStore[Store]):
    """A store in which every chunk was written, so that a missing one is lost, not empty.

    Appending swaps in other chunks, which may have as many bytes as the old ones in another
    shape. So on disk, the array's metadata must still be what it was at the first look.
    """

    def __init__(self, store: Store, layouts: dict[str, bytes] | None = None) -> None:
        super().__init__(store)
        self._layouts = {} if layouts is None else layouts

    def _with_store(self, store: Store) -> "WholeStore":
        return WholeStore(store, self._layouts)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return self._checked(key, await self._store.get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: Any) -> Buffer | None:
        """Newer versions of Zarr can read this way."""
        store: Any = self._store
        return self._checked(key, store.get_sync(key, **options))

    def _checked(self, key: str, found: Buffer | None) -> Buffer | None:
        if key.endswith(METADATA):
            if found is not None:
                self._layouts.setdefault(key, found.to_bytes())
            return found
        metadata = f"{key.rpartition('/c/')[0]}/zarr.json"
        if isinstance(self._store, LocalStore) and metadata in self._layouts:
            path = self._store.root / metadata
            if path.exists() and path.read_bytes() != self._layouts[metadata]:
                raise LostChunk("the store has changed since it was opened, so open it again")
        if found is None:
            raise LostChunk(f"{key} is missing, although the store was written with every chunk")
        return found


class LostChunk(InputError):
    """Not a `FileNotFoundError`, which Zarr would take for an empty chunk."""
