"""YAML and job scripts as people type them, and the limits."""

import os
import subprocess

import numpy as np
import pytest
import xarray as xr

import hdsign_dask as hd
from hdsign_dask.pipeline import config
from hdsign_dask.pipeline.cluster_config import Batch
from hdsign_dask.pipeline.clusters.batch import worker_script
from tests.helpers import heavy

START = "input: {simulate: {}}\noutput: out\n"


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "p.yaml").write_text(START + text, encoding)
    return config.load(tmp_path / "p.yaml")


@pytest.mark.parametrize(
    "label", ["010", "1.10", "TRUE", "1_2", "0x1F", "1e3", "2024-01-05", "परीक्षण"]
)
def test_a_label_stays_as_typed(tmp_path, label):
    text = f"tests: [{{name: {label}, sel: {{{label}: [{label}]}}, n_resamples: 1_000, mu: .5}}]\n"
    found = load(tmp_path, text + f"pairing: {{subject: s, visit: v, baseline: {label}}}")
    (test,) = found.tests
    assert (found.pairing.baseline, test.name, test.sel) == (label, label, {label: [label]})
    assert (test.n_resamples, test.mu) == (1000, 0.5)


def test_aliases_and_merges_still_work(tmp_path):
    found = load(tmp_path, "tests: [&one {name: a, rng: 010}, {<<: *one, name: b}]")
    assert [test.rng for test in found.tests] == [10, 10]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("tests: " + "[" * 2000, "30 levels"),
        ("tests: &a [*a]", "aliases"),
        (
            "a0: &a0 [x, x, x]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(30)),
            "aliases",
        ),
        ("tests:\n\xa0 - name: a", "line 4: a no-break space"),
        ("tests: [{n_resamples: 1000000000000}]", "over the limit"),
    ],
    ids=range(5),
)
def test_what_is_refused_at_once(tmp_path, text, words):
    with pytest.raises(hd.InputError, match=words):
        load(tmp_path, text)


def test_no_advice_names_a_flag_that_run_lacks(tmp_path):
    with pytest.raises(hd.InputError, match="told; save the file as UTF-8"):
        load(tmp_path, "name: 每夜筛查", "gbk")


def test_too_many_windows_and_a_step_that_skips():
    x = xr.DataArray(
        heavy(8, 50), {"at": ("feature", np.arange(50) * 10**6)}, ("sample", "feature")
    )
    with pytest.raises(hd.InputError, match=r"about 49,000,001 windows.*--step"):
        hd.screen(x, hd.Windows(10**7, 1, "at"))
    with pytest.warns(hd.HdsignWarning, match="longer than the window"):
        hd.screen(x, hd.Windows(5, 10))


def test_a_job_expands_its_home_and_variables_and_nothing_else(tmp_path):
    (tmp_path / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "python").chmod(0o755)
    given = {"python": "~/python", "local_directory": "$TMPDIR/${USER} $(id) `id`"}
    cluster = Batch(kind="slurm", cores=1, memory="1GB", **given)
    script = worker_script(cluster, "tcp://127.0.0.1:1", "$HOME", None, tmp_path)
    variables = {"HOME": str(tmp_path), "TMPDIR": "/a b", "USER": "u", "SLURM_JOB_ID": "1"}
    subprocess.run(["bash", "-c", script], env=os.environ | variables, check=True)
    assert {"/a b/u $(id) `id`", "$HOME"} <= set(
        (tmp_path / "worker-1.log").read_text().splitlines()
    )
