"""Real processes that are killed, overlap, or run out of room."""

import resource
import shutil
import signal
import subprocess

import psutil
import pytest

import hdsign_dask as hd
from hdsign_dask.io.read_options import no_progress
from hdsign_dask.pipeline import config, runner
from tests.helpers import read_json
from tests.pipeline.support import (
    HDSIGN,
    assert_same_results,
    finish,
    process,
    snapshot,
    wait_for,
    write_pipeline,
)

ANALYSES = {
    "tests": [{"name": "overall"}],
    "screens": [{"name": "modules", "window": 100}],
    "memory": "20MB",
}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A store that takes many blocks and batches, and a run of it that nothing disturbed."""
    folder = tmp_path_factory.mktemp("unbroken")
    hd.simulate(folder / "c.zarr", n_samples=150, n_features=60_000, shifted=0, chunks=(150, 500))
    parsed = config.load(write_pipeline(folder / "p.yaml", input="c.zarr", **ANALYSES))
    runner.run(parsed, False, no_progress, print)
    return folder


@pytest.fixture
def pipeline(unbroken, tmp_path):
    """The same again, beside a finished run that must stay as it is."""
    shutil.copytree(unbroken / "out", tmp_path / "out", symlinks=True)
    earlier = (tmp_path / "out/latest").resolve()
    before = snapshot(earlier)
    yield write_pipeline(tmp_path / "p.yaml", input=str(unbroken / "c.zarr"), **ANALYSES)
    assert snapshot(earlier) == before


def saved(tmp_path, name):
    return sorted(tmp_path.glob(f"out/.hdsign/work-*/checkpoints/{name}/*/*.pickle"))


def n_runs(tmp_path):
    return len(list((tmp_path / "out/runs").iterdir()))


@pytest.mark.usefixtures("no_report")
def test_a_killed_driver_resumes_without_redoing_finished_work(
    hdsign, pipeline, unbroken, tmp_path
):
    def kill_within(name, count):
        running = process("run", pipeline, "--force")
        wait_for(lambda: len(saved(tmp_path, name)) >= count)
        running.kill()
        return finish(running, -signal.SIGKILL)

    def stamps(name):
        return {
            path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in saved(tmp_path, name)
        }

    kill_within("overall", 3)
    assert read_json(hdsign("status", pipeline, "--json").out)["state"] == "interrupted"
    assert "overall: resuming from" in kill_within("modules", 2)
    finished = stamps("modules")
    assert "overall: finished before" in kill_within("modules", len(finished) + 3)
    assert finished.items() < stamps("modules").items()
    assert n_runs(tmp_path) == 1
    assert "modules: resuming from" in hdsign("run", pipeline, "--force").err
    assert n_runs(tmp_path) == 2
    assert_same_results(tmp_path / "out", unbroken / "out", rtol=0)


def test_a_killed_worker_and_an_overlapping_run(hdsign, pipeline, unbroken, tmp_path):
    (tmp_path / "local.yaml").write_text("kind: local\nworkers: 2")
    running = process("run", pipeline, "--force", "--cluster", tmp_path / "local.yaml")
    try:
        wait_for(lambda: saved(tmp_path, "modules"))
        family = [driver := psutil.Process(running.pid), *driver.children(recursive=True)]
        listening = [
            c.laddr.ip
            for one in family
            for c in one.net_connections()
            if c.status == psutil.CONN_LISTEN
        ]
        next(one for one in family if "spawn_main" in " ".join(one.cmdline())).kill()
        assert set(listening) == {"127.0.0.1"}
        running.send_signal(signal.SIGSTOP)
        assert f"in use by process {running.pid}" in hdsign("run", pipeline, code=75).err
        status = read_json(hdsign("status", pipeline, "--json").out)
        assert (status["state"], status["holder"]["pid"], status["progress"]["step"]) == (
            "running",
            running.pid,
            "analysis modules",
        )
    finally:
        running.send_signal(signal.SIGCONT)
        finish(running)
    assert n_runs(tmp_path) == 2
    assert_same_results(tmp_path / "out", unbroken / "out")


def test_a_write_that_fails_for_lack_of_room(pipeline, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    err = finish(process("run", pipeline, "--force", preexec_fn=limit), code=1)
    assert "No room to write" in err
    assert "Traceback" not in err
    assert n_runs(tmp_path) == 1


def test_a_disk_that_is_really_full(pipeline, tmp_path):
    if (
        not shutil.which("unshare")
        or subprocess.run(["unshare", "-m", "true"], capture_output=True).returncode
    ):
        pytest.skip("needs the right to mount a small disk")
    script = 'mount -t tmpfs -o size=2m none small && cp -a out small/ && "$@"; echo $?'
    script += "; diff -r out/runs small/out/runs"
    (tmp_path / "small").mkdir()
    command = [
        "unshare",
        "-m",
        "bash",
        "-c",
        script,
        "-",
        *HDSIGN,
        "run",
        pipeline,
        "--force",
        "-o",
        "small/out",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=150)
    assert (done.returncode, done.stdout) == (0, "1\n")
    assert "No space left on device. Earlier runs are intact" in done.stderr


@pytest.mark.parametrize(
    ("sbatch", "words"),
    [
        (
            "echo 'invalid partition' >&2; exit 1",
            "sbatch did not take the job (exit code 1): invalid partition",
        ),
        ("echo Submitted batch job 7", "No worker came within 2s"),
    ],
)
def test_a_failing_sbatch_and_workers_that_never_come(
    hdsign, pipeline, tmp_path, commands, sbatch, words
):
    commands(sbatch=sbatch, scancel='echo "$@" >>cancelled')
    refused = "exit 1" in sbatch
    timeout = "1h" if refused else "2s"
    (tmp_path / "c.yaml").write_text(
        f"{{kind: slurm, cores: 1, memory: 1GB, host: 127.0.0.1, startup_timeout: {timeout}}}"
    )
    err = finish(process("run", pipeline, "--force", "--cluster", "c.yaml"), code=1)
    assert words in err
    assert "Traceback" not in err
    assert words in hdsign("status", pipeline).out
    assert n_runs(tmp_path) == 1
    submitted = hdsign("submit", pipeline, "--cluster", "c.yaml", code=int(refused))
    assert (
        words in submitted.err
        if refused
        else (submitted.out, (tmp_path / "cancelled").read_text()) == ("7\n", "7\n")
    )


def test_a_cluster_that_cannot_start_names_the_reason(tmp_path):
    cluster = {"kind": "slurm", "cores": 1, "memory": "1GB", "interface": "nonesuch"}
    err = finish(process("run", write_pipeline(tmp_path / "p.yaml", cluster=cluster)), code=1)
    assert "The slurm cluster did not start: 'nonesuch' is not a valid network interface" in err
