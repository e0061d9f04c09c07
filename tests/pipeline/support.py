"""Pipelines for tests, and `hdsign` as a process of its own."""

import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd

HDSIGN = [sys.executable, "-m", "hdsign_dask"]
SIMULATED = {"simulate": {"n_samples": 24, "n_features": 600, "shift": 1.0, "shifted": 0.2}}
ANALYSES = {"tests": [{"name": "overall"}], "screens": [{"name": "modules", "sets_by": "module"}]}


def write_pipeline(path, **keys):
    """JSON is YAML. A key given as None is left out."""
    content = {"input": SIMULATED, "output": "out", **ANALYSES} | keys
    path.write_text(json.dumps({key: value for key, value in content.items() if value is not None}))
    return path


def process(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*HDSIGN, *map(str, arguments)], **pipes, **options)


def finish(running, code=0):
    """What it wrote to standard error."""
    try:
        _, err = running.communicate(timeout=150)
    finally:
        running.kill()
    assert running.returncode == code, (running.returncode, err)
    return err


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


def table(output, name):
    return pd.read_csv(output / "latest" / "results" / f"{name}.csv")


def assert_same_results(first, second, names=("overall", "modules"), rtol=1e-9):
    for name in names:
        ours, theirs = table(first, name), table(second, name)
        for column in ("statistic", "variance", "pvalue"):
            np.testing.assert_allclose(ours[column], theirs[column], rtol=rtol)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
