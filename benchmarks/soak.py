"""Kill imports, appends and runs at random moments, and check that nothing is lost."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import psutil

import hdsign_dask as hd
from benchmarks.harness import DATA, verdict
from tests.helpers import heavy
from tests.pipeline.support import table, wait_for, write_pipeline

KILLS = 100
MAIN = "from hdsign_dask.cli.main import main; main()"
WITHOUT_EXCHANGE = "from hdsign_dask.io.files import publish; publish._exchange = lambda *_: False"


def start(*arguments, exchange=True):
    script = MAIN if exchange else f"{WITHOUT_EXCHANGE}; {MAIN}"
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    return psutil.Popen([sys.executable, "-c", script, *map(str, arguments)], **quiet)


def seconds_of(*arguments):
    begun = time.perf_counter()
    assert start(*arguments).wait() == 0
    return time.perf_counter() - begun


def kill_after(seconds, running, worker=False):
    """Whether there was anything to kill. A driver's workers are ended with it."""
    time.sleep(seconds)
    family = []
    with contextlib.suppress(psutil.Error):
        family = running.children(recursive=True)
        family = [one for one in family if "spawn_main" in " ".join(one.cmdline())]
    if running.poll() is not None or (worker and not family):
        running.wait()
        return False
    for process in family[:1] if worker else [running, *family]:
        with contextlib.suppress(psutil.Error):
            process.send_signal(signal.SIGKILL)
    return running.wait() != 0 or worker


def stores(folder, rng, counts):
    """Half of them as on a disk that cannot swap folders."""
    values = pd.DataFrame(heavy(60, 20_000).round(3), [f"s{at}" for at in range(60)]).add_prefix(
        "g"
    )
    parts = {"old": values[:40], "new": values[20:], "more": values[40:]}
    for name, part in parts.items():
        part.T.to_csv(folder / f"{name}.csv")
    store, rows = folder / "c.zarr", ("--features-in", "rows")
    whole = seconds_of("import", folder / "old.csv", store, *rows)
    while counts["import"] + counts["append"] < 0.6 * KILLS:
        kind = "import" if counts["import"] <= counts["append"] else "append"
        source, flag, after = (
            ("new", "--overwrite", parts["new"])
            if kind == "import"
            else ("more", "--append", values)
        )
        running = start(
            "import", folder / f"{source}.csv", store, *rows, flag, exchange=rng.random() < 0.5
        )
        killed = kill_after(whole * rng.uniform(0.55, 1.05), running)
        found = hd.open_cohort(store).to_pandas()
        is_old, is_new = (
            np.array_equal(found, one) and list(found.index) == list(one.index)
            for one in (parts["old"], after)
        )
        counts.update(
            {
                kind: killed,
                "harmed": not (is_old or is_new),
                "new data after a kill": killed and is_new,
            }
        )
        hd.import_cohort(folder / "old.csv", store, features_in="rows", overwrite=True)


def runs(folder, rng, counts):
    """Each run is killed up to twice, and then goes on to its end."""
    keys = {
        "input": {"simulate": {"n_samples": 60, "n_features": 60_000}},
        "cluster": {"kind": "local"},
    }
    pipeline, unbroken = write_pipeline(folder / "p.yaml", **keys), folder / "unbroken"
    whole = seconds_of("run", pipeline, "-o", unbroken)
    while counts["driver"] + counts["worker"] < 0.4 * KILLS:
        shutil.rmtree(folder / "out", ignore_errors=True)
        for kind in ("driver", "worker" if counts["worker"] < 0.15 * KILLS else "driver"):
            running = start("run", pipeline)
            counts[kind] += kill_after(whole * rng.uniform(0.2, 0.95), running, kind == "worker")
        seconds_of("run", pipeline)
        same = (
            table(folder / "out", name).equals(table(unbroken, name))
            for name in ("overall", "modules")
        )
        counts["harmed"] += not all(same)


def kills():
    warnings.simplefilter("ignore")
    folder, rng, counts = DATA / "soak", np.random.default_rng(0), Counter(harmed=0)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    stores(folder, rng, counts)
    runs(folder, rng, counts)
    print(", ".join(f"{name} {int(count)}" for name, count in counts.items()))
    verdict("stores that did not open whole, and results that differ", counts["harmed"], most=0)


def everywhere():
    """Screens with units, competitive and through scratch space, in every way of running them."""
    folder, slurm = (
        DATA / "everywhere",
        {"kind": "slurm", "cores": 1, "memory": "2GB", "max_workers": 1, "host": "127.0.0.1"},
    )
    shutil.rmtree(folder, ignore_errors=True)
    x = hd.open_cohort(
        hd.simulate(
            folder / "c.zarr", n_samples=120, n_features=40_000, difference=0.3, chunks=(120, 500)
        )
    )
    rng = np.random.default_rng(0)
    pd.DataFrame({"family": np.arange(120) // 3}, x["sample"].values).to_csv(folder / "sheet.csv")
    rows = ("\t".join([f"set{at}", "", *rng.choice(x.feature.values, 60)]) for at in range(1500))
    (folder / "sets.gmt").write_text("\n".join(rows))
    screens = {"units": {"unit": "family"}, "competitive": {"competitive": True}, "scratch": {}}
    common = {"input": {"path": "c.zarr", "samples": "sheet.csv"}, "tests": None}
    ways = {"threads": None, "workers": {"kind": "local", "workers": 2}, "killed and resumed": None}
    ways |= {"SLURM": slurm} if os.environ.get("HDSIGN_TEST_SLURM") else {}
    for name, options in screens.items():
        entry = {"name": name, "sets": "sets.gmt", "compare": "group", **options}
        memory, results = "12MB" if name == "scratch" else "200MB", {}
        for way, cluster in ways.items():
            output = folder / f"{name} {way}"
            keys = common | {"screens": [entry], "memory": memory, "cluster": cluster}
            pipeline = write_pipeline(folder / "p.yaml", output=output.name, **keys)
            if way == "killed and resumed":
                running, saved = start("run", pipeline), ".hdsign/work-*/checkpoints/*/*/*.pickle"
                wait_for(lambda output=output, saved=saved: len(list(output.glob(saved))) > 1)
                assert kill_after(0, running)
            seconds_of("run", pipeline)
            log, results[way] = (output / "latest" / "run.log").read_text(), table(output, name)
            assert ("resuming from" in log) == (way == "killed and resumed")
            assert name != "scratch" or "on each worker's disk" in log
            if way == "threads":
                continue
            found, expected = (
                results[one][["z", "pvalue", "mean_shift"]] for one in (way, "threads")
            )
            most = 0 if way == "killed and resumed" else 1e-8
            verdict(
                f"{name}, {way}: largest difference",
                np.abs(found - expected).to_numpy().max(),
                most=most,
            )
