"""Write beside the target, then rename: an output appears whole or not at all."""

import ctypes
import glob
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hdsign_dask.errors import InputError
from hdsign_dask.io.files.locations import Location, is_url, restored

_SCRATCH: set[Path] = set()


def check_target(
    target: Location,
    overwrite: bool,
    is_ours: Callable[[Path], bool],
    inputs: Iterable[Location | None] = (),
) -> Path:
    """Return the absolute path, if writing there can lose nothing that the user did not give up."""
    if is_url(target):
        raise InputError(f"Cannot write to {target}: output goes to a path on disk.")
    path = Path(target).expanduser().resolve()
    for given in inputs:
        source = None if given is None or is_url(given) else Path(given).expanduser().resolve()
        if source is not None and (path.is_relative_to(source) or source.is_relative_to(path)):
            raise InputError(
                f"The output {target} overlaps the input {given}. Choose another path."
            )
    if restored(path) and not (path.is_dir() and not any(path.iterdir())):
        if not is_ours(path):
            raise InputError(
                f"{target} exists and is not an output of this kind. Choose another path."
            )
        if not overwrite:
            raise InputError(f"{target} exists. Give --overwrite (overwrite=True) to replace it.")
    nearest = next(folder for folder in path.parents if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write {target}: {nearest} is not a folder that you may write to.")
    return path


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """Yield an unused path on the disk of ``target``, and remove whatever is there afterwards."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with _scratch(target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")) as path:
        yield path


@contextmanager
def temporary_folder() -> Iterator[Path]:
    with _scratch(Path(tempfile.mkdtemp(prefix="hdsign-"))) as path:
        yield path


@contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    _SCRATCH.add(path)
    try:
        yield path
    finally:
        remove(path)
        if sys.exception() is None:  # Else a thread may yet write there.
            _SCRATCH.discard(path)


def remove_all_scratch() -> None:
    """Remove all scratch paths of a process that is about to end, though threads
    may still write.
    """
    for path in list(_SCRATCH):
        if not path.with_suffix(".replaced").exists():
            remove(path)


@contextmanager
def published(target: Path) -> Iterator[Path]:
    """Yield a path to write a file or folder at, which takes the place of ``target`` on success."""
    with scratch_beside(target) as draft:
        yield draft
        if draft.is_file() or target.is_dir():  # What is replaced must not go before this is safe.
            sync(draft)
        _swap(draft, target)


def sync(path: Path) -> None:
    """Have a file, or a folder and all in it, reach the disk."""
    for one in [*(path.rglob("*") if path.is_dir() else ()), path]:
        if one.is_dir():
            sync_names(one)
        else:
            with one.open("rb+") as file:  # Windows syncs only what is open for writing.
                os.fsync(file.fileno())


def sync_names(folder: Path) -> None:
    with suppress(OSError):  # Not every system can.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _swap(draft: Path, target: Path) -> None:
    """Put the draft in the place of the target, and the old folder, if any, in that
    of the draft.
    """
    if not target.is_dir():
        draft.replace(target)
        return
    if not _exchange(draft, target):
        old = draft.with_suffix(".replaced")  # Where `restored` finds it after a kill.
        try:
            target.rename(old)
            draft.rename(target)
        finally:
            if old.exists():
                old.rename(draft if target.exists() else target)
    sync_names(target.parent)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step if the system and the disk can, and return
    whether they could.
    """
    here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return rename is not None and rename(here, bytes(first), here, bytes(second), exchange) == 0


def drafts_of(target: Path) -> list[Path]:
    """Return what killed writers of ``target`` left. Remove these only under a lock on it."""
    endings = ("partial", "replaced") if target.exists() else ("partial",)
    pattern = f".{glob.escape(target.name)}.????????"
    return [path for ending in endings for path in target.parent.glob(f"{pattern}.{ending}")]


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
