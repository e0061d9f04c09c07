"""A read-only Zarr store behind a URL, for servers as they are."""

import asyncio
import copy
import json
import os
import pickle
import re
import string
import time
import uuid
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any
from urllib.parse import quote, unquote

import fsspec
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from hdsign_dask.errors import RunError, without_secrets

METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
PAUSES = (0.25, 0.5, 1, 2, 4, 8, 15)
"""The seconds to wait before each further try of a request."""

_ABSENT = (FileNotFoundError, IsADirectoryError, NotADirectoryError, KeyError)
_PASSING = (408, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524)


class _Refusal(OSError):
    """A library's error about a request, told again without the URL's secrets."""

    status: int | None = None


def retried(request: Callable[[], Any], url: str) -> Any:
    """Return what a request gives, and try it again while the server fails in passing."""
    try:
        return _retried(request, url)
    except Exception as error:
        if without_secrets(url) == url or isinstance(error, ImportError):
            raise
        # A traceback would print the library's own errors, which quote the whole URL.
        words, status = without_secrets(str(error)), _status(error)
        if isinstance(error, (RunError, *_ABSENT)):
            told: Exception = type(error)(words)
        else:
            told = _Refusal(words or type(error).__name__)
            told.status = status
    raise told


def _retried(request: Callable[[], Any], url: str) -> Any:
    for pause in (*PAUSES, None):
        try:
            return request()
        except Exception as error:
            if not _is_passing(error):
                raise
            if pause is None:
                raise RunError(
                    f"The server of {url} failed "
                    f"{len(PAUSES) + 1} times: {_status(error) or type(error).__name__}. The data "
                    "may be sound; try again later."
                ) from error
        time.sleep(pause)
    return None


def _causes(error: BaseException | None) -> Iterable[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int | None:
    for cause in _causes(error):
        answer = getattr(cause, "response", None)  # As botocore has it.
        known = answer.get("ResponseMetadata", {}) if isinstance(answer, dict) else {}
        if status := getattr(cause, "status", None) or known.get("HTTPStatusCode"):
            return int(status)
    return 403 if isinstance(error, PermissionError) else None


def is_denied(error: BaseException) -> bool:
    return _status(error) == 403


def _is_passing(error: BaseException) -> bool:
    if status := _status(error):
        return status in _PASSING
    kinds = [kind.__name__ for cause in _causes(error) for kind in type(cause).__mro__]
    lasting = any(word in kind for kind in kinds for word in ("SSL", "Certificate", "DNS"))
    words = ("Connection", "Timeout", "Payload", "Disconnected")
    return not lasting and any(word in kind for kind in kinds for word in words)


def root_among(names: Iterable[str]) -> str | None:
    """Return the folder of the store in a zip file, which people make with or without the top
    folder.
    """
    places = (name.rpartition("/") for name in names)
    return min((folder for folder, _, name in places if name in METADATA), key=len, default=None)


def _is_zip(url: str) -> bool:
    return url.partition("?")[0].lower().endswith(".zip") and "::" not in url


def _is_web(url: str) -> bool:
    return url.rpartition("::")[2].startswith("http") and not _is_zip(url)


def split_query(url: str) -> tuple[str, str]:
    """Return a store's URL without its query, and the query, which follows each file's name."""
    base, mark, query = url.partition("?")
    return (base, mark + query) if _is_web(url) else (url, "")


@lru_cache(maxsize=32)
def _disk(url: str, options: bytes, _opening: str) -> tuple[Any, str]:
    """Return the file system and the root path for a URL.

    Each opening of a store gets its own, so that no listing or cached file is from an earlier one.
    """
    given = pickle.loads(options)
    url, query = split_query(url)
    if query:  # A signature must be sent as it was written.
        *others, address = url.split("::")
        url = "::".join([*others, quote(address, safe="%/:@[]!$&'()*+,;=")])
        own = given.setdefault(address.partition(":")[0], {}) if others else given
        own["encoded"] = True
    if _is_zip(url):
        # Fetched whole, since not every server gives parts.
        inner = {url.partition("://")[0]: given, "simplecache": {"skip_instance_cache": True}}
        file = fsspec.open(f"simplecache::{url}", **inner)
        disk = fsspec.filesystem("zip", fo=file, skip_instance_cache=True)
        return disk, root_among(disk.find("")) or ""
    disk, root = fsspec.core.url_to_fs(url, **given, skip_instance_cache=True)
    disk.invalidate_cache()
    return disk, root.rstrip("/")


class RemoteStore(Store):
    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, url: str, options: dict[str, Any] | None = None) -> None:
        super().__init__(read_only=True)
        self.url, self._key = url, (url, pickle.dumps(options or {}), uuid.uuid4().hex)
        self.is_web = _is_web(url)
        self._query = quote(split_query(url)[1], safe=string.punctuation)
        self.denied = False
        """Whether the server refused some request."""
        retried(lambda: _disk(*self._key), url)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return without_secrets(self.url)

    def _path(self, key: str) -> str:
        root = _disk(*self._key)[1]
        return "/".join(filter(None, [root, quote(key) if self.is_web else key])) + self._query

    def fetch(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        disk = _disk(*self._key)[0]

        def request() -> Any:
            if start is None or "::" not in self.url:
                return disk.cat_file(self._path(key), start, end)
            with disk.open(self._path(key)) as file:  # A cache's own way fails on a suffix.
                file.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
                return file.read(-1 if end is None else end - start)

        try:
            return bytes(retried(request, self.url))
        except _ABSENT:
            return None
        except Exception as error:
            # A server that may not be listed also refuses what it does not have.
            if not is_denied(error) or not (key.endswith(METADATA) or self._hides_absence(key)):
                raise
            self.denied = True
            return None

    def _hides_absence(self, key: str) -> bool:
        """Return whether the server refuses a key that cannot exist, yet serves this array's
        metadata.
        """
        probe, folders = copy.copy(self), key.split("/")[:-1]
        probe.denied = False
        probe.fetch(f"{uuid.uuid4().hex}/{METADATA[0]}")
        arrays = (
            "/".join([*folders[:at], name])
            for at in range(len(folders), -1, -1)
            for name in ("zarr.json", ".zarray")
        )
        return probe.denied and any(map(self.fetch, arrays))

    def _part(self, key: str, wanted: ByteRequest | None) -> bytes | None:
        if wanted is None:
            return self.fetch(key)
        if isinstance(wanted, OffsetByteRequest):
            whole = self.fetch(key)
            return whole and whole[wanted.offset :]
        start, end = (
            (wanted.start, wanted.end)
            if isinstance(wanted, RangeByteRequest)
            else (-wanted.suffix, None)
        )
        found = self.fetch(key, start, end)
        # A server that ignores Range sends everything.
        return found[start:end] if found and len(found) > (end or 0) - start else found

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await asyncio.to_thread(self._part, key, byte_range)
        return None if found is None else prototype.buffer.from_bytes(found)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, wanted) for key, wanted in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.fetch, key) is not None

    def _names(self, prefix: str) -> list[str]:
        """Return the names in a folder.

        If it cannot be listed, consolidated metadata gives them.
        """
        disk, prefix, names = _disk(*self._key)[0], prefix.strip("/"), []
        try:
            if self._query:  # fsspec would put each link after the query.
                folder = self._path(prefix).replace("?", "/?", 1)
                page = retried(lambda: disk.cat_file(folder), self.url).decode(errors="replace")
                names = re.findall(r'href="([^"?#]+)', page)
            else:
                names = retried(lambda: disk.ls(self._path(prefix), detail=False), self.url)
        except Exception as error:
            if not isinstance(error, OSError) and _status(error) is None:
                raise
        names = [name.rstrip("/").rpartition("/")[2] for name in names if "?" not in name]
        names = list(map(unquote, names)) if self.is_web else names
        for key in ("zarr.json", ".zmetadata") if set(names).isdisjoint(METADATA) else ():
            with suppress(ValueError, TypeError, KeyError):
                about = json.loads(self.fetch(f"{prefix}/{key}".lstrip("/")) or "")
                listed = about.get("consolidated_metadata", about)["metadata"]
                names += [name.partition("/")[0] for name in listed]
        return list(dict.fromkeys(names))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._names, prefix):
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError("Only folders are listed.")

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()
