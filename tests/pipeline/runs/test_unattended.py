"""Signals, schedules, and batch jobs that fail on their way."""

import configparser
import json
import os
import pathlib
import resource
import shlex
import signal
import subprocess
import sys
import time

import psutil
import pytest

from hdsign_dask.engine.runtime import resources
from hdsign_dask.pipeline.cluster_config import Batch
from hdsign_dask.pipeline.clusters import batch
from hdsign_dask.pipeline.clusters.workers import start_cluster
from tests.helpers import EXAMPLE, ROOT, read_json
from tests.pipeline.support import finish, process, wait_for, write_pipeline


@pytest.mark.parametrize(
    ("number", "flags"), [(signal.SIGTERM, []), (signal.SIGINT, ["--workers", 1])]
)
def test_a_signal_ends_a_long_command_and_leaves_nothing(tmp_path, number, flags):
    (scratch := tmp_path / "scratch").mkdir()
    files = EXAMPLE / "expression.csv", "--samples", EXAMPLE / "samples.csv"
    running = process(
        *("test", *files, "--calibration", "flip", "--n-resamples", 3 * 10**8, *flags),
        env=os.environ | {"TMPDIR": str(scratch)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    wait_for(lambda: list(scratch.glob("*/cohort.zarr")))
    time.sleep(1.5)
    family = psutil.Process(running.pid).children(recursive=True)
    running.send_signal(number)
    running.wait(30)  # The flips would take minutes.
    finish(running, code=128 + number)
    assert list(scratch.iterdir()) == []
    wait_for(lambda: not any(one.is_running() and one.status() != "zombie" for one in family))


def test_importing_the_clusters_leaves_ctrl_c_alone():
    code = (
        "import signal; before = signal.getsignal(2); "
        "import hdsign_dask.pipeline.clusters.connection; assert signal.getsignal(2) is before"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("template", ["crontab", "hdsign.service"])
def test_the_templates_run_in_an_empty_environment(tmp_path, template):
    write_pipeline(tmp_path / "nightly.yaml", screens=None)
    text = (ROOT / "pipelines" / "schedules" / template).read_text()
    text = text.replace("/path/to/venv", sys.prefix).replace("/path/to", str(tmp_path))
    if template == "crontab":
        command = ["/bin/sh", "-c", text.splitlines()[-1].split(maxsplit=5)[5]]
    else:
        (unit := configparser.ConfigParser()).read_string(text)
        command = shlex.split(unit["Service"]["ExecStart"])
    subprocess.run(command, env={}, cwd="/", check=True, capture_output=True)
    assert (tmp_path / "out" / "latest" / "report.html").exists()


@pytest.mark.usefixtures("no_report")
def test_status_fails_when_the_last_good_run_is_old(hdsign, tmp_path, monkeypatch):
    def no_links(*_arguments, **_options):
        raise PermissionError

    monkeypatch.setattr(pathlib.Path, "symlink_to", no_links)
    pipeline = write_pipeline(tmp_path / "p.yaml", screens=None)
    assert "none" in hdsign("status", pipeline, "--max-age", "36h", code=1).err
    hdsign("run", pipeline)
    hdsign("status", pipeline, "--max-age", "36h")
    manifest = tmp_path / "out" / (tmp_path / "out/latest.txt").read_text() / "manifest.json"
    manifest.write_text(
        json.dumps(read_json(manifest.read_text()) | {"finished": "2020-01-01T00:00:00+00:00"})
    )
    assert "2020-01-01" in hdsign("status", pipeline, "--max-age", "36h", code=1).err
    assert "up to date" in hdsign("run", pipeline).out
    hdsign("status", pipeline, "--max-age", "36h")
    hdsign("status", pipeline, "--max-age", "36", code=2)


SBATCH = """
echo >>count; number=$(wc -l <count); cat >job$number
if [ $number = 1 ]; then echo 'queue is full' >&2; exit 1; fi
SLURM_JOB_ID=$number bash job$number >/dev/null 2>&1 &
echo Submitted batch job $number
"""


@pytest.mark.parametrize(("fails", "code"), [("[ $SLURM_JOB_ID = 2 ]", 0), ("true", 1)])
def test_a_job_that_is_refused_or_dies_is_sent_again(commands, tmp_path, fails, code):
    commands(sbatch=SBATCH, scancel="true", squeue="echo RUNNING")
    cluster = {"kind": "slurm", "cores": 1, "memory": "2GB", "host": "127.0.0.1", "max_workers": 1}
    cluster["prologue"] = f"if {fails}; then echo 'no such module'; exit 3; fi"
    err = finish(
        process("run", write_pipeline(tmp_path / "p.yaml", cluster=cluster, screens=None)), code
    )
    assert (tmp_path / "count").read_text() == "\n" * 3
    assert ("no such module" in err) == bool(code)


@pytest.mark.parametrize(
    ("kind", "line"),
    [("slurm", "Submitted batch job 77"), ("slurm", "77;big"), ("sge", "77"), ("pbs", "77")],
)
def test_a_banner_is_not_taken_for_the_job(commands, kind, line):
    commands(
        **dict.fromkeys(
            ["sbatch", "qsub"], f"echo '2026-12-24 closed'; echo '{line}'; echo 90% full"
        )
    )
    assert batch.submit(kind, "") == "77"


@pytest.mark.parametrize(
    ("answer", "gone"),
    [
        ("true", True),
        ("echo PENDING", False),
        ("echo Invalid job id; exit 1", True),
        ("echo Unable to contact; exit 1", False),
    ],
)
def test_a_queue_that_does_not_answer_has_lost_no_job(commands, answer, gone):
    commands(squeue=answer)
    assert batch.is_gone("slurm", "7") == gone


def test_a_job_on_another_cluster_is_followed_and_cancelled_there(commands, tmp_path):
    calls = tmp_path / "calls"
    commands(
        sbatch=f"echo sbatch >>{calls}; echo Submitted batch job 101 on cluster far",
        squeue='case "$*" in *--clusters=far*) echo CLUSTER: far; echo PENDING;; *) exit 0;; esac',
        scancel=f'echo "scancel $*" >>{calls}',
    )
    job = batch.submit("slurm", "")
    assert (job, batch.is_gone("slurm", job), batch.is_gone("slurm", "101")) == ("101", False, True)
    calls.unlink()
    config = Batch(
        kind="slurm",
        cores=1,
        memory="2GB",
        walltime="00:10:00",
        host="127.0.0.1",
        min_workers=1,
        max_workers=1,
    )
    with start_cluster(config, None, None, tmp_path, pytest.fail):
        deadline = time.monotonic() + 60
        while not calls.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
    assert calls.read_text().splitlines() == ["sbatch", "scancel --clusters=far 101"]


def test_the_budget_heeds_every_limit(tmp_path, monkeypatch):
    (tmp_path / "own").write_text("0::/job\n")
    (tmp_path / "memory.high").write_text("900000000\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    assert resources.local_limit() == 900_000_000
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "800")
    assert resources.local_limit() == 800 * 2**20
    before = resource.getrlimit(resource.RLIMIT_RSS)
    resource.setrlimit(resource.RLIMIT_RSS, (700_000_000, before[1]))
    try:
        assert resources.local_limit() == 700_000_000
    finally:
        resource.setrlimit(resource.RLIMIT_RSS, before)
