"""Run folders over time."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import hdsign_dask as hd
from hdsign_dask.pipeline import config
from hdsign_dask.pipeline.runs import checkpoints, fingerprints
from tests.helpers import FLU, ROOT, assert_matches, read_json
from tests.pipeline.support import assert_same_results, snapshot, table, write_pipeline


def cohort(shifted, rng=0):
    return hd.simulate(
        "c.zarr", n_samples=16, n_features=400, shift=2, shifted=shifted, rng=rng, overwrite=True
    )


def hits_of(store):
    result = hd.screen(store, "module")
    return set(result.set.values[result.pvalue_adjusted <= 0.05])


@pytest.fixture
def pipeline(hdsign, tmp_path):
    cohort(0.25)
    return write_pipeline(tmp_path / "p.yaml", input="c.zarr")


def test_a_run_then_up_to_date_then_changed_data(hdsign, pipeline):
    assert read_json(hdsign("status", pipeline, "--json").out)["state"] == "never run"
    manifest = read_json(hdsign("run", pipeline, "--json").out)
    first = Path("out/latest").resolve()
    assert {path.name for path in first.iterdir()} == {
        "manifest.json",
        "config.yaml",
        "run.log",
        "report.html",
        "changes.csv",
        "results",
    }
    assert (manifest["format_version"], manifest["analyses"][1]["rng"]) == (1, 0)
    assert {"numpy", "dask", "hdsign-dask"} <= set(manifest["versions"])
    assert manifest["timings"]["total"] > 0
    assert config.load(first / "config.yaml") == config.load(pipeline)
    np.testing.assert_allclose(
        table(Path("out"), "modules").pvalue_adjusted, hd.screen("c.zarr", "module").pvalue_adjusted
    )
    before = snapshot(first)

    cohort(0.25)  # The same values, written again.
    assert "up to date" in hdsign("run", pipeline).out
    moves = [(0, 0)]
    for shifted, planted in (
        (0.5, {"module2", "module3"}),
        (0.1, {"module1", "module2", "module3"}),
    ):
        old, new = hits_of("c.zarr"), hits_of(cohort(shifted))
        hdsign("run", pipeline)
        changes = pd.read_csv("out/latest/changes.csv").set_index("test").change.to_dict()
        assert changes == dict.fromkeys(new - old, "gained") | dict.fromkeys(old - new, "lost")
        assert planted <= set(changes)
        moves.append((len(new - old), len(old - new)))
    assert "module3" in Path("out/latest/report.html").read_text().split("Changes since")[1]

    status = read_json(hdsign("status", "out", "--json").out)
    assert [(run["gained"], run["lost"]) for run in status["runs"]] == moves
    assert (status["state"], status["latest"]) == ("finished", Path("out/latest").resolve().name)
    assert status["latest"] in hdsign("status", pipeline).out
    assert snapshot(first) == before


@pytest.mark.parametrize("hashed", [True, False])
def test_the_key_follows_everything_that_changes_a_result(hdsign, tmp_path, monkeypatch, hashed):
    monkeypatch.setattr(fingerprints, "MOST_BYTES_HASHED", 10**9 * hashed)
    monkeypatch.setattr(fingerprints, "_SETTLED_NANOSECONDS", -1)
    cohort(0.25)
    for name in ("sets.gmt", "mu.csv", "sheet.csv"):
        Path(name).write_text("1")

    def key(cluster=None, **screen):
        screens = [{"sets": "sets.gmt", "mu": "mu.csv"} | screen]
        path = write_pipeline(
            tmp_path / "p.yaml",
            input={"path": "c.zarr", "samples": "sheet.csv"},
            screens=screens,
            cluster=cluster,
        )
        memo = fingerprints.Fingerprints(tmp_path / "memo.json")
        found = memo.of_pipeline(config.load(path))["key"]
        memo.save()
        return found

    keys = [key(), key(rng=1), key(adjust="holm"), key(sel={"group": "a"})]
    assert key(cluster={"kind": "local"}) == keys[0]
    for path in map(Path, ("sets.gmt", "mu.csv", "sheet.csv", "c.zarr/data/c/0/0")):
        stat = path.stat()
        path.write_bytes(b"2" * stat.st_size)
        os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
        keys.append(key())
    assert len(set(keys)) == len(keys)


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("scale", ["none", "diagonal"])
def test_checkpoints_serve_only_the_same_inputs_and_options(hdsign, pipeline, monkeypatch, scale):
    save, saved = checkpoints.Folder.save, []

    def fail_after_some(self, step, value):
        if len(saved) >= 5:
            raise OSError("the disk went away")
        saved.append(step)
        return save(self, step, value)

    def run(output, interrupted=False, **keys):
        saved.clear()
        path = write_pipeline(
            pipeline,
            input="c.zarr",
            tests=None,
            screens=[{"name": "s", "window": 20, "scale": scale} | keys],
            output=output,
        )
        with monkeypatch.context() as patch:
            if interrupted:
                patch.setattr(checkpoints.Folder, "save", fail_after_some)
            return hdsign("run", path, "--force", code=int(interrupted)).err

    run("out", interrupted=True)
    assert read_json(hdsign("status", "out", "--json").out)["state"] == "failed"
    assert "resuming from" in run("out")
    run("unbroken")
    assert_same_results(Path("out"), Path("unbroken"), ["s"], rtol=0)
    run("out", interrupted=True)
    assert "resuming" not in run("out", weight="mean")
    run("out", interrupted=True)
    cohort(0.25, rng=1)
    assert "resuming" not in run("out")
    np.testing.assert_allclose(
        table(Path("out"), "s").z, hd.screen("c.zarr", hd.Windows(20), scale=scale).z
    )


@pytest.mark.usefixtures("no_report")
def test_input_that_changes_during_a_run_is_not_published(hdsign, pipeline, monkeypatch):
    save = checkpoints.Folder.save
    monkeypatch.setattr(
        checkpoints.Folder, "save", lambda *given: Path("c.zarr/.new").touch() or save(*given)
    )
    assert "changed while it was read" in hdsign("run", pipeline, code=1).err
    assert not Path("out/latest").exists()


@pytest.mark.usefixtures("no_report")
def test_latest_is_mended_and_never_replaces_a_users_folder(hdsign, pipeline):
    hdsign("run", pipeline)
    run = Path("out/latest").resolve()
    Path("out/latest").unlink()
    assert "up to date" in hdsign("run", pipeline).out
    assert Path("out/latest").resolve() == run
    Path("other/latest").mkdir(parents=True)
    assert "in the way" in hdsign("run", pipeline, "-o", "other", code=2).err


def test_the_examples_run(hdsign):
    manifest = read_json(hdsign("run", "demo", "--json").out)
    assert Path(manifest["folder"]).is_relative_to(Path("demo-output").resolve())
    assert (table(Path("demo-output"), "modules").pvalue_adjusted[:20] < 0.05).mean() > 0.8
    hdsign("run", ROOT / "pipelines" / "paired.yaml", "-o", "paired")
    hits = pd.read_parquet("paired/latest/results/pathways.parquet").query(
        "pvalue_adjusted <= 0.05"
    )
    assert hits[["day", "arm", "set"]].values.tolist() == [[1, "vaccine", "interferon"]]


def test_influenza_from_the_table_to_the_report(hdsign, data, expected):
    for path in (ROOT / "pipelines" / "influenza.yaml", *data.glob("*.csv*"), data / "btm.gmt"):
        shutil.copyfile(path, path.name)
    text = Path("influenza.yaml").read_text()  # The reference values are of the optimal weight.
    Path("influenza.yaml").write_text(text.replace("weight: adaptive", "weight: optimal"))
    hdsign("run", "influenza.yaml")
    modules = table(Path("influenza-runs"), "modules").set_index(["Hours", "set"])
    for name, values in expected["by_definition"]["flu hour 60, btm.gmt, optimal"].items():
        assert_matches(modules.loc[60, name], values)
    overall = xr.load_dataset("influenza-runs/latest/results/overall.zarr", engine="zarr")
    np.testing.assert_allclose(
        overall.z,
        hd.sign_test(data / "flu_change.zarr", by="condition", nan_policy="omit", **FLU).z,
    )
    report = Path("influenza-runs/latest/report.html").read_text()
    assert all(
        words in report
        for words in ("3 missed visit(s)", "Heat map of the strongest sets over Hours", "QQ plot")
    )


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("backwards", [False, True])
def test_columns_do_not_follow_the_order_in_which_a_store_answers(hdsign, monkeypatch, backwards):
    values = np.random.default_rng(0).normal(size=(2, 8, 10))
    labels = {"visit": [1, 2], "site": ("visit", [7, 9]), "dose": ("visit", [5, 10])}
    x = xr.DataArray(values, labels, ("visit", "sample", "feature"), name="data")
    x.to_zarr("c.zarr", consolidated=False)
    members = zarr.Group.members

    def ordered(*arguments, **options):
        return tuple(sorted(members(*arguments, **options), reverse=backwards))

    monkeypatch.setattr(zarr.Group, "members", ordered)
    hdsign("test", "c.zarr", "--feature-dim", "feature", "--output", "test.csv")
    assert list(pd.read_csv("test.csv"))[:4] == ["visit", "dose", "site", "statistic"]
    source = {"path": "c.zarr", "feature_dim": "feature"}
    screens = [{"name": "windows", "window": 5}]
    hdsign("run", write_pipeline(Path("p.yaml"), input=source, tests=None, screens=screens))
    assert list(table(Path("out"), "windows"))[2:6] == ["dose", "end", "site", "start"]
