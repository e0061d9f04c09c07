"""Notice lost chunks in a store that was written with every chunk. Zarr takes them for empty."""

import itertools
import math
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore, WrapperStore

from hdsign_dask.engine.blocks import grid
from hdsign_dask.errors import InputError
from hdsign_dask.io.files.remote import METADATA, RemoteStore

_TOP = "zarr.json"
_SECONDS_BETWEEN_LOOKS = 60


@lru_cache(maxsize=256)
def _last_look(_store: RemoteStore) -> list[float]:
    """Return when this process last asked. Each task has a copy of the store, and they share it."""
    return [-math.inf]


def _is_due(store: RemoteStore, key: str, is_missing: bool) -> bool:
    """Return whether to ask a server if the store has changed, after a read of ``key``."""
    if key.endswith(METADATA) or not (is_missing or key.startswith("data/")):
        return False
    last, now = _last_look(store), time.monotonic()
    if is_due := is_missing or now - last[0] > _SECONDS_BETWEEN_LOOKS:
        last[0] = now
    return is_due


class WholeStore(WrapperStore[Store]):
    """Raises for a chunk that is missing.

    Replacing a store swaps in other chunks, which may have as many bytes as the old ones. So after
    each read the store's metadata, which has the identity of its write, must still be what it was
    at the first look; and so must the array's, for a store without an identity. A server is asked
    that only at the first read of the matrix, once a minute after it, and in `confirm`.
    """

    def __init__(self, store: Store, layouts: dict[str, bytes] | None = None) -> None:
        super().__init__(store)
        self._layouts = {} if layouts is None else layouts

    def _with_store(self, store: Store) -> "WholeStore":
        return WholeStore(store, self._layouts)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await self._store.get(key, prototype, byte_range)
        if isinstance(self._store, RemoteStore) and _is_due(self._store, key, found is None):
            now = await self._store.get(_TOP, prototype)
            self._compare(_TOP, None if now is None else now.to_bytes())
        return self._checked(key, found)

    def confirm(self) -> None:
        """Raise an error if a store on a server has changed since it was opened."""
        if isinstance(self._store, RemoteStore):
            self._compare(_TOP, self._store.fetch(_TOP))

    def get_sync(self, key: str, **options: Any) -> Buffer | None:
        """Return a checked chunk without an event loop, as newer versions of Zarr ask for it."""
        store: Any = self._store
        return self._checked(key, store.get_sync(key, **options))

    def _checked(self, key: str, found: Buffer | None) -> Buffer | None:
        if not key.endswith(METADATA):
            self.check(key, exists=found is not None)
        elif found is not None:
            self._layouts.setdefault(key, found.to_bytes())
        return found

    def check(self, key: str, *, exists: bool) -> None:
        for metadata in (_TOP, f"{key.rpartition('/c/')[0]}/zarr.json"):
            if isinstance(self._store, LocalStore):
                with suppress(FileNotFoundError):
                    self._compare(metadata, (self._store.root / metadata).read_bytes())
        if not exists:
            raise LostChunk(f"{key} is missing, although the store was written with every chunk")

    def _compare(self, key: str, now: bytes | None) -> None:
        if now and self._layouts.get(key, now) != now:
            if isinstance(self._store, RemoteStore):
                _last_look(self._store)[0] = -math.inf  # So that every later read fails too.
            raise LostChunk("the store has changed since it was opened, so open it again")

    def direct(self, path: str) -> "WholeArray | None":
        """Return the array at ``path``, if it is on disk and its values need no
        decoding by xarray.
        """
        if not isinstance(self._store, LocalStore):
            return None
        array = zarr.open_array(self._store, path=path, mode="r")
        plain = array.dtype.kind == "f" and set(array.attrs) <= {"coordinates"}
        return WholeArray(array, self) if plain and array.shards is None else None


@dataclass(frozen=True)
class WholeArray:
    """An array that makes the checks of `WholeStore` after each read, for zarrs,
    which bypasses it.
    """

    array: Any
    store: WholeStore

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def __getitem__(self, key: Any) -> Any:
        try:
            return self.array[key]
        finally:
            for numbers in itertools.product(*self._chunks_under(key)):
                chunk = f"{self.array.path}/{self.array.metadata.encode_chunk_key(numbers)}"
                self.store.check(chunk, exists=(self.array.store.root / chunk).exists())

    def _chunks_under(self, key: Any) -> list[range]:
        spans = zip(grid.box_around(key, self.shape), self.array.chunks, strict=True)
        return [range(span.start // size, -(-span.stop // size)) for span, size in spans]


class LostChunk(InputError):
    """A chunk is missing.

    This is no `FileNotFoundError`, which Zarr would take for an empty chunk.
    """
