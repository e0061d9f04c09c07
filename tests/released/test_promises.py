"""What was released keeps working. Add to the files beside this one; never change them."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer.main
import xarray as xr

import hdsign_dask as hd
from hdsign_dask.analysis.accessor import Accessor
from hdsign_dask.cli.main import app
from hdsign_dask.pipeline import cluster_config, config
from hdsign_dask.pipeline.schema import Section
from tests.helpers import read_json
from tests.pipeline.support import snapshot

HERE = Path(__file__).parent


def python_interface():
    """Each parameter with its default, and its place if it can be given by position."""
    callables = {name: getattr(hd, name) for name in hd.__all__ if name[0].islower()}
    callables |= {
        f"Population.{name}": getattr(hd.Population, name)
        for name in ("normal", "t", "mixture", "efficacy")
    }
    callables |= {
        "Windows": hd.Windows,
        "hdsign.test": Accessor.test,
        "hdsign.screen": Accessor.screen,
    }
    return {
        name: {
            one.name: ("required" if one.default is one.empty else repr(one.default))
            + ("" if one.kind == one.KEYWORD_ONLY else f" at {at}")
            for at, one in enumerate(inspect.signature(function).parameters.values())
        }
        for name, function in callables.items()
    }


def command_interface():
    return {
        f"hdsign {name}": {
            flag: "required" if one.required else str(one.default)
            for one in command.params
            for flag in (*one.opts, *one.secondary_opts)
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def yaml_interface():
    sections = [
        one
        for module in (config, cluster_config)
        for one in vars(module).values()
        if inspect.isclass(one) and issubclass(one, Section) and one.model_fields
    ]
    return {
        f"YAML {section.__name__}": {
            key: "required"
            if field.is_required()
            else str(field.get_default(call_default_factory=True))
            for key, field in section.model_fields.items()
        }
        for section in sections
    }


def interface():
    return python_interface() | command_interface() | yaml_interface()


@pytest.mark.parametrize(
    "release", ["interface.json", "interface-0.2.0.json", "interface-0.3.0.json"]
)
def test_the_interface_only_grows(release):
    now = interface()
    for name, promised in json.loads((HERE / release).read_text()).items():
        assert promised.items() <= now[name].items(), name
        added = [value for key, value in now[name].items() if key not in promised]
        assert not any(value.startswith("required") for value in added), name


def test_options_have_one_name_and_one_default_everywhere():
    current = interface()
    for function, command, section in (
        ("sign_test", "test", "Test"),
        ("screen", "screen", "Screen"),
        ("import_cohort", "import", "Input"),
        ("simulate", "simulate", "Simulation"),
    ):
        keys = current["YAML Input"] | current["YAML Pipeline"] | current[f"YAML {section}"]
        for name, default in current[function].items():
            if " at " not in default and name not in ("compute", "append", "overwrite"):
                flag = current[f"hdsign {command}"][f"--{name.replace('_', '-')}"]
                same = {default.strip("'"), {"0.0": "0", "()": "[]"}.get(default)}
                assert keys[name] in same, name
                repeats = name == "weight" or default == "()"
                assert flag in same or (flag == "None" and repeats), name


@pytest.fixture(params=["format-1", "format-1-of-0.2.0", "format-1-of-0.3.0"])
def stored(request, hdsign, tmp_path):
    shutil.copytree(HERE / request.param, tmp_path, dirs_exist_ok=True, symlinks=True)


@pytest.mark.usefixtures("stored")
def test_a_cohort_of_format_1_opens_whole_and_grows():
    table = pd.read_csv("levels.csv", index_col=0).T
    for x in (hd.open_cohort("cohort.zarr"), xr.open_zarr("cohort.zarr").data):
        assert x.to_pandas().to_dict() == table.to_dict()
        assert x.arm.values.tolist() == ["a", "b"] * 4
    table[:1].rename({"s0": "new"}).to_csv("more.csv")
    sheet = pd.DataFrame({"sample": ["new"], "arm": ["c"], "Arm": [8], "litter": [4]})
    grown = hd.open_cohort(hd.import_cohort("more.csv", "cohort.zarr", samples=sheet, append=True))
    np.testing.assert_array_equal(grown, [*table.values, table.values[0]])


@pytest.mark.usefixtures("stored")
def test_a_run_folder_of_format_1_opens_whole_and_is_built_on(hdsign):
    (run,) = read_json(hdsign("status", "output", "--json").out)["runs"]
    assert (run["tests"], run["hits"]) == (2, 1)
    old = Path("output/runs") / run["run"]
    before = snapshot(old)
    assert config.load(old / "config.yaml").screens[0].window == 5
    hdsign("run", "pipeline.yaml", "--force")
    assert pd.read_csv("output/latest/changes.csv").empty
    then, now = (
        xr.load_dataset(f"{folder}/results/screen.zarr", engine="zarr")
        for folder in (old, "output/latest")
    )
    if read_json((old / "manifest.json").read_text())["versions"]["hdsign-dask"] == "0.2.0":
        then = then.drop_vars(["mean_shift_low", "mean_shift_high"])  # They were too close.
    xr.testing.assert_allclose(now[list(then)], then, rtol=1e-9)
    assert snapshot(old) == before
    header, later = (
        list(pd.read_csv(f"{folder}/results/screen.csv")) for folder in (old, "output/latest")
    )
    assert later[: len(header)] == header


def test_a_coordinate_that_was_stored_under_another_name_keeps_its_own():
    x = hd.open_cohort(HERE / "format-1-of-0.2.0" / "cohort.zarr")
    assert x.Arm.values.tolist() == list(range(8))


def test_what_a_source_declared_is_still_known():
    x = hd.open_cohort(HERE / "format-1-of-0.3.0" / "cohort.zarr")
    with pytest.warns(hd.HdsignWarning, match="orders the levels of 'arm' from 'b' on"):
        hd.sign_test(x, compare="arm")
    with pytest.warns(hd.HdsignWarning, match="'litter'.*categorical"):
        hd.sign_test(x, compare="litter")


def test_new_columns_follow_the_released_ones(hdsign):
    Path("sets.gmt").write_text("first\t\tmodule0\nsecond\t\tmodule1\n")
    hd.simulate("c.zarr", n_samples=12, n_features=100, confounding=0.1)
    design = "--compare", "group", "--covariates", "age", "--leading", 1, "--match-on", "module"
    hdsign("screen", "c.zarr", "--sets", "sets.gmt", *design, "-o", "hits.csv")
    last = ["comparison", "adjusted_for", "leading_up_names", "leading_down_names"]
    assert list(pd.read_csv("hits.csv"))[-4:] == last
