"""A screen whose columns exceed the budget reads the store once, into scratch space."""

import errno
import os
import shutil
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import hdsign_dask as hd
from hdsign_dask.engine.blocks import scratch
from hdsign_dask.engine.runtime.graph import checkpointed
from hdsign_dask.engine.runtime.resources import Resources
from tests.helpers import analysis_of, assert_same, heavy, scattered, stored, two_groups

QUICK = {"calibration": "normal"}


@pytest.fixture(scope="module")
def wide():
    x, sets = heavy(40, 40_000), scattered(300, 40_000, 150)
    return x, sets, hd.screen(x, sets, **QUICK)


def reads_of(wide, place, **options):
    x, sets, expected = wide
    store = stored(x, (20, 2000))
    assert_same(hd.screen(store, sets, memory="8MB", scratch=place, **QUICK | options), expected)
    assert not list(place.glob("*"))
    return max(store.store.reads.values())


def test_short_columns_are_read_once(wide, tmp_path):
    assert reads_of(wide, tmp_path / "new" / "folder") == 1


@pytest.mark.parametrize("compares", [False, True])
def test_long_columns_are_read_once_and_within_their_slices(compares, tmp_path):
    x, sets = heavy(4200, 1500).reshape(2, 2100, 1500), scattered(40, 1500, 30)
    options = {"compare": two_groups(2100) if compares else None, "sample_dim": 1, "feature_dim": 2}
    store = stored(x, (1, 300, 250))
    found = hd.screen(store, sets, memory="24MB", scratch=tmp_path, **options, **QUICK)
    assert_same(found, hd.screen(x, sets, **options, **QUICK))
    assert set(store.store.reads.values()) == {1}


@pytest.mark.parametrize("shape", [(900,), (30, 30)])
def test_the_sweeps_before_the_tiles_read_once(shape, tmp_path):
    x = heavy(1200, 900).reshape(1200, *shape)
    options = {"compare": two_groups(1200), "leading": 3, **QUICK}
    options |= {"sample_dim": 0, "feature_dim": tuple(range(1, x.ndim))}
    store = stored(x, (100, *shape))
    plan = analysis_of(store, **options).plan(Resources.find("12MB"), own_threads=True)
    found = hd.sign_test(store, memory="12MB", scratch=tmp_path, **options)
    assert found.attrs["route"] == "features + tiled"
    assert_same(found, expected := hd.sign_test(x, **options))
    assert found.leading_up == expected.leading_up
    for_tiles = plan.passes[0].bytes_read(plan.problem, sweeps=0) / x.nbytes
    assert set(store.store.reads.values()) == {1 + for_tiles} == {plan.bytes_read / x.nbytes}


def test_without_room_the_store_is_read_again(wide, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.warns(hd.HdsignWarning, match=r"it takes 8.*MB, and .* has 1MB free.*read again"):
        assert reads_of(wide, tmp_path) > 1


def test_a_folder_that_cannot_be_made_is_named(wide, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(hd.HdsignWarning, match="inside cannot be written"):
        assert reads_of(wide, tmp_path / "file" / "inside") > 1


def test_a_disk_that_fills_up_costs_only_time(wide, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    with pytest.warns(hd.HdsignWarning, match="No space left on device"):
        assert reads_of(wide, tmp_path) > 1


def test_a_temporary_folder_in_memory_is_used_only_on_request(wide, tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_is_in_memory", lambda _: True)
    assert reads_of(wide, tmp_path) == 1
    with pytest.warns(hd.HdsignWarning, match="lies in memory"):
        hd.screen(stored(wide[0], (20, 2000)), wide[1], memory="8MB", **QUICK)


def test_it_is_emptied_after_an_error(wide, tmp_path):
    x = wide[0].copy()
    x[3, wide[1][7][-1]] = np.inf
    with pytest.raises(hd.InputError, match="nfinit"):
        hd.screen(stored(x, (20, 2000)), wide[1], memory="8MB", scratch=tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_next_run_removes_only_what_a_dead_process_left(tmp_path):
    waiting = [sys.executable, "-c", "input()"]
    with subprocess.Popen(waiting, stdin=subprocess.PIPE) as child:
        dead = f"{scratch._prefix()}{scratch._identity(child.pid)}-abc"
        child.kill()
    alive = f"{scratch._prefix()}{scratch._identity(os.getpid())}-abc"
    kept = {alive, "hdsign-scratch-00000000-1-1-abc", "notes"}
    for name in dead, *kept:
        (tmp_path / name).mkdir()
        (tmp_path / name / "0-0-0").touch()
    assert scratch.Scratch(str(tmp_path)).lack_of_room(1) is None
    assert {path.name for path in tmp_path.iterdir()} == kept


def test_sets_that_share_no_chunk_need_none(wide):
    analysis = analysis_of(stored(wide[0], (40, 200)), hd.Windows(100))
    plan = analysis.plan(Resources(8_000_000, 2))
    assert len(plan.passes) > 1
    assert plan.scratch is None


def test_a_resumed_run_repeats_every_digit(wide, tmp_path):
    class Kept(dict):
        has, load = dict.__contains__, dict.__getitem__

        def save(self, step, value):
            return self.setdefault(step, value)

    def run(kept):
        with checkpointed(kept):
            store = stored(wide[0], (20, 2000))
            return hd.screen(store, wide[1], memory="8MB", scratch=tmp_path, n_resamples=99)

    whole = run(kept := Kept())
    assert len(kept) > 3
    xr.testing.assert_identical(run(Kept(list(kept.items())[::2])), whole)


def test_each_worker_has_its_own(wide, tmp_path, cluster):
    from distributed import Client

    x, sets, expected = wide
    zarr.create_array(tmp_path / "x", data=x, chunks=(20, 2000))
    derived, place = da.from_zarr(tmp_path / "x") + 0, tmp_path / "scratch"
    with Client(cluster):
        assert_same(hd.screen(derived, sets, memory="5MB", scratch=place, **QUICK), expected)
    assert list(place.iterdir()) == []


@pytest.mark.parametrize("place", [3, "s3://bucket/scratch"])
def test_it_must_be_a_local_folder(place):
    with pytest.raises(hd.InputError, match="scratch must be"):
        hd.screen(heavy(10, 10), hd.Windows(5), scratch=place)
