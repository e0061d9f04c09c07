"""What there is to compute with: the active client or threads, and the memory of a worker."""

import math
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.config
import dask.system
import dask.utils
import psutil

from hdsign_dask.errors import InputError

# Workers start to spill at 60% of their limit, and other programs need room too.
_DEFAULT_SHARE = 0.6
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_SERIAL = ("sync", "synchronous", "single-threaded")


@dataclass(frozen=True)
class Resources:
    memory: int
    """The budget of one worker, in bytes."""
    threads: int
    """The tasks that one worker runs at a time."""
    workers: int = 1

    @staticmethod
    def find(memory: str | int | None = None) -> "Resources":
        """Return the resources of the active client, or of this process. ``memory`` sets the
        budget.
        """
        client = active_client()
        if client is None:
            threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
            serial = dask.config.get("scheduler", None) in _SERIAL
            limits, counts = [local_limit()], [1 if serial else threads]
        else:
            workers = client.scheduler_info(n_workers=-1)["workers"].values()
            # An adaptive cluster may have no workers yet.
            limits = [w["memory_limit"] or local_limit() for w in workers] or [local_limit()]
            counts = [w["nthreads"] for w in workers] or [1]
        return Resources.within(min(limits), memory, max(counts), len(counts))

    @staticmethod
    def within(limit: int, memory: str | int | None, threads: int, workers: int) -> "Resources":
        """Return the resources of workers that each have ``limit`` bytes."""
        budget = int(limit * _DEFAULT_SHARE) if memory is None else parse_memory(memory)
        return Resources(budget, threads, workers)


def active_client() -> Any:
    """Return the `distributed.Client` that Dask would use, or None."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def parse_memory(memory: str | int) -> int:
    """Return the bytes in a count of them, or in a text such as ``"2GB"``."""
    try:
        has_unit = not isinstance(memory, str) or memory.strip()[-1:].isalpha()
        size = dask.utils.parse_bytes(memory) if has_unit else 0
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = 0
    if size <= 0 or isinstance(memory, bool):
        raise InputError(f"memory must be a size with a unit, such as '2GB', not {memory!r}.")
    return int(size)


def format_bytes(size: float) -> str:
    for unit, factor in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= factor:
            return f"{size / factor:.4g}{unit}"
    return f"{size:.0f}B"


def local_limit() -> int:
    """Return the machine's memory, or less where a container or a batch job sets a limit."""
    limits = [int(psutil.virtual_memory().total)]
    for path in _cgroup_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    with suppress(AttributeError, psutil.Error):  # Not every system has it.
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_RSS)[0])
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        with suppress(KeyError, ValueError):
            limits.append(2**20 * math.prod(int(os.environ[name]) for name in names))
    return min(limit for limit in limits if limit > 0)


def _cgroup_files() -> list[Path]:
    """Return the files that may hold the limits of this process's control groups
    and their parents.
    """
    root, files = _CGROUPS, []
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
            if controllers == "":
                files += [root / group / "memory.max", root / group / "memory.high"]
            elif controllers == "memory":
                files.append(root / "memory" / group / "memory.limit_in_bytes")
    return files
