"""Exit 75 must mean a holder that lives."""

import errno
import os
import socket
import subprocess
import sys
import time

import pytest

from hdsign_dask.errors import Busy
from hdsign_dask.io.files import locks

HOLD = """
import sys, pathlib
from hdsign_dask.io.files import locks
locks.BEAT = 0.05
{}
with locks.locked(pathlib.Path(sys.argv[1]), "it") as check:
    print("held", flush=True)
    sys.stdin.readline()
    check()
"""
ELSEWHERE = "locks._machine, locks._try_lock = lambda: 'another', lambda *_: True"


@pytest.fixture
def holding(tmp_path, monkeypatch):
    """Starts a holder in a process of its own, on a path with a bar in it."""
    monkeypatch.setattr(locks, "BEAT", 0.05)
    monkeypatch.setattr(locks, "SILENCE", 1.5)
    path, started = tmp_path / "a|b" / "lock", []

    def start(change=""):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, "-c", HOLD.format(change), path], **pipes))
        assert started[-1].stdout.readline() == "held\n"
        return path, started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("change", ["", ELSEWHERE])
def test_a_live_holder_keeps_the_lock_and_a_dead_one_loses_it(holding, change):
    """The other machine has this one's name, and the disk keeps locks within each."""
    path, process = holding(change)
    with pytest.raises(Busy, match=f"process {process.pid} on"), locks.locked(path, "it"):
        pass
    assert locks.holder(path) == (socket.gethostname(), process.pid)
    process.kill()
    process.wait()
    with locks.locked(path, "it") as check:
        check()
    assert (locks.holder(path), path.exists()) == (None, False)


def test_a_clock_that_goes_back_takes_no_lock(holding, monkeypatch):
    path, process = holding(ELSEWHERE)
    for shift in (-3599, 3000):
        monkeypatch.setattr(time, "time", lambda shift=shift: time.time_ns() / 1e9 + shift)
        with pytest.raises(Busy), locks.locked(path, "it"):
            pass
    process.communicate("\n")
    assert process.returncode == 0


def test_a_disk_without_locks_or_hard_links(holding, monkeypatch):
    def refuse(*_arguments):
        raise OSError(errno.ENOTSUP, "not here")

    path, process = holding()
    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(Busy), locks.locked(path, "it"):
        pass
    process.kill()
    process.wait()
    with locks.locked(path, "it") as check:
        check()


@pytest.mark.parametrize("content", ["", '{"host": "cut', "/x/lock|{host}|4194999|7"])
def test_what_a_dead_run_left_is_taken(tmp_path, content):
    (tmp_path / "lock").write_text(content.replace("{host}", socket.getfqdn()))
    os.utime(tmp_path / "lock", (time.time() + 300,) * 2)
    with locks.locked(tmp_path / "lock", "it") as check:
        check()
