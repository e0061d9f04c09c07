"""Kill imports, appends and runs at random moments, and check that nothing is lost."""

import contextlib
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
from tests.pipeline.support import table, write_pipeline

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
