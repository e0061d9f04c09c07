"""Replacing a store loses nothing, and misleads no reader."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdsign_dask as hd
from hdsign_dask.io.files import publish
from tests.helpers import heavy

TABLE = pd.DataFrame(heavy(8, 5).round(3), list("abcdefgh"), list("vwxyz"))
KILLED = """
import os, pathlib, sys, hdsign_dask as hd
from hdsign_dask.io.files import publish
publish._exchange, rename, count = lambda *_: False, pathlib.Path.rename, []
def killing(path, target):
    rename(path, target)
    count.append(1)
    if len(count) == int(sys.argv[1]):
        os.kill(os.getpid(), 9)
pathlib.Path.rename = killing
hd.import_cohort("more.csv", "c.zarr", append=True)
"""


@pytest.fixture(autouse=True)
def _cohort(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE[:6].to_csv("first.csv")
    TABLE[6:].to_csv("more.csv")
    hd.import_cohort("first.csv", "c.zarr", features_in="columns")


def test_an_open_cohort_never_reads_new_values_under_its_old_labels():
    x = hd.open_cohort("c.zarr")
    TABLE[5::-1].to_csv("first.csv")
    hd.import_cohort("first.csv", "c.zarr", features_in="columns", overwrite=True)
    with pytest.raises(hd.InputError, match="open it again"):
        hd.sign_test(x)


@pytest.mark.parametrize(("renames", "rows"), [(1, 6), (2, 8)])
@pytest.mark.filterwarnings("ignore:Restored")
def test_a_kill_between_the_renames(renames, rows, tmp_path):
    assert (
        subprocess.run([sys.executable, "-c", KILLED, str(renames)], check=False).returncode == -9
    )
    np.testing.assert_array_equal(hd.open_cohort("c.zarr"), TABLE[:rows])
    hd.import_cohort("first.csv", "c.zarr", features_in="columns", overwrite=True)
    assert not list(tmp_path.glob(".*"))


def test_the_new_cohort_is_on_the_disk_before_the_old_one_goes(monkeypatch, tmp_path):
    synced, at_swap, fsync, swap = set(), set(), os.fsync, publish._swap
    monkeypatch.setattr(os, "fsync", lambda one: (synced.add(os.fstat(one).st_ino), fsync(one)))
    monkeypatch.setattr(publish, "_swap", lambda *two: (at_swap.update(synced), swap(*two)))
    hd.import_cohort("more.csv", "c.zarr", append=True)
    assert {path.stat().st_ino for path in (tmp_path / "c.zarr").rglob("*")} <= at_swap
    assert tmp_path.stat().st_ino in synced


def test_no_two_arrays_differ_only_in_case(tmp_path):
    sheet = pd.DataFrame({"Sample": TABLE.index, "DATA": range(8), "arm": 1, "Arm": 2})
    hd.import_cohort("first.csv", "d.zarr", samples=sheet[:6])
    x = hd.open_cohort(hd.import_cohort("more.csv", "d.zarr", samples=sheet[6:], append=True))
    names = [path.name.lower() for path in (tmp_path / "d.zarr").iterdir()]
    assert len(set(names)) == len(names)
    assert (x.Sample.values[7], x.DATA.values[7], x.Arm.values[0]) == ("h", 7, 2)
    assert xr.open_zarr("d.zarr").Sample_.values[0] == "a"
