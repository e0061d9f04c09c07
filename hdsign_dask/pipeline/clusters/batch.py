"""Job scripts for SLURM, PBS, SGE and LSF, and their submission."""

import math
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from dask_jobqueue.lsf import LSFJob
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.sge import SGEJob
from dask_jobqueue.slurm import SLURMJob

from hdsign_dask.engine.runtime.resources import parse_memory
from hdsign_dask.errors import RunError
from hdsign_dask.pipeline.cluster_config import Batch, Driver, seconds

ENDED = "hdsign: the job ended with code"
LOOPBACK = "127.0.0.1:0"
_SUBMIT_SECONDS = 120


class _System(NamedTuple):
    job: Any
    submit: list[str]
    job_id: str
    """A pattern for the id in what ``submit`` prints."""
    asking: list[str]
    """The command that, followed by an id, prints a match for ``gone`` once the job has ended."""
    gone: str
    id_variable: str
    no_output: list[str]
    """The directives that discard a job's output. They take no quoted paths, so the script
    redirects.
    """


SYSTEMS = {
    "slurm": _System(
        SLURMJob,
        ["sbatch"],
        r"(?:^.*batch job |^(?=\d+(?:;\S+)?$))(\d+)",
        ["squeue", "-h", "-o", "%T", "-j"],
        r"\A\s*\Z|Invalid job id|FAIL|CANCELLED|COMPLETED|TIMEOUT|OUT_OF",
        "SLURM_JOB_ID",
        ["-o /dev/null"],
    ),
    "pbs": _System(
        PBSJob,
        ["qsub"],
        r"^(\d+(?:\.[A-Za-z]\S*)?)$",
        ["qstat"],
        "Unknown Job Id|Job has finished",
        "PBS_JOBID",
        ["-j oe", "-o /dev/null"],
    ),
    "sge": _System(
        SGEJob,
        ["qsub", "-terse"],
        r"^(\d+)$",
        ["qstat", "-j"],
        "do not exist",
        "JOB_ID",
        ["-S /bin/bash", "-o /dev/null"],
    ),
    "lsf": _System(
        LSFJob,
        ["bsub"],
        r"Job <(\d+)>",
        ["bjobs"],
        r"is not found|\s(EXIT|DONE)\s",
        "LSB_JOBID",
        ["-o /dev/null"],
    ),
}


class JobId(str):
    """A job's id, with the arguments that later commands need to find it on another cluster."""

    where: tuple[str, ...] = ()


class _OnNode(str):
    """A path in which ~ and variables are those of the job."""

    __slots__ = ()


def _python(config: Batch) -> str:
    return _OnNode(config.python) if config.python else sys.executable


def _quoted(word: str) -> str:
    """Return a word quoted for the shell, in which only the names of variables are expanded."""
    if not isinstance(word, _OnNode):
        return shlex.quote(word)
    parts = re.split(
        r"\$([A-Za-z_]\w*|\{[A-Za-z_]\w*\})", re.sub("^~(?=/|$)", "$HOME", word), flags=re.A
    )
    return "".join(
        f'"${{{part.strip("{}")}:?}}"' if at % 2 else shlex.quote(part)
        for at, part in enumerate(parts)
        if part
    )


def submit(kind: str, script: str) -> JobId:
    """Send a script to the batch system, and return the id of its job."""
    command = SYSTEMS[kind].submit
    try:
        done = subprocess.run(
            command, input=script, capture_output=True, text=True, timeout=_SUBMIT_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"Cannot run {command[0]}: {error}") from error
    # A site's banner may come before the id, or after it.
    lines = sorted(map(str.strip, done.stdout.splitlines()), key=lambda line: "job" in line.lower())
    found = re.findall(SYSTEMS[kind].job_id, "\n".join(lines), re.MULTILINE)
    if done.returncode or not found:
        said = (done.stderr + done.stdout).strip() or "it printed nothing"
        raise RunError(f"{command[0]} did not take the job (exit code {done.returncode}): {said}")
    job = JobId(found[-1])
    elsewhere = (
        re.search(rf"\b{job}(?: on cluster |;)(\S+)", done.stdout) if kind == "slurm" else None
    )
    job.where = (f"--clusters={elsewhere[1]}",) if elsewhere else ()
    return job


def is_gone(kind: str, job: str) -> bool:
    """Return whether a job has ended. It is False where the batch system does not answer."""
    with suppress(OSError, subprocess.TimeoutExpired):
        command = [*SYSTEMS[kind].asking, job, *getattr(job, "where", ())]
        done = subprocess.run(command, capture_output=True, text=True, timeout=_SUBMIT_SECONDS)
        said = re.sub(r"(?m)^CLUSTER: .*\n", "", done.stdout + done.stderr)
        return bool(re.search(SYSTEMS[kind].gone, said)) and bool(said or not done.returncode)
    return False


def driver_script(config: Batch, name: str, arguments: list[str], logs: Path) -> str:
    command = [_python(config), "-m", "hdsign_dask", *arguments]
    title = f"hdsign-{re.sub(r'[^A-Za-z0-9]+', '-', name)}"
    return _script(config, config.driver, title, command, logs / "driver")


def worker_script(config: Batch, address: str, name: str, keys: Path | None, logs: Path) -> str:
    """Return a worker's job script. ``keys`` is the file with the cluster's TLS certificate and
    key.
    """
    walltime = seconds(config.walltime)
    command = [_python(config), "-m", "distributed.cli.dask_worker", address]
    flags = {
        "name": name,
        "nworkers": 1,  # Further processes of a job would not be replaced when they die.
        "nthreads": config.cores,
        "memory-limit": parse_memory(config.memory),
        "death-timeout": 60,
        "lifetime": f"{walltime * 0.85:.0f}s",  # Hand over the results before the job is killed.
        "lifetime-stagger": f"{walltime * 0.05:.0f}s",
        "dashboard-address": LOOPBACK,
        "interface": config.interface,
        "host": config.host if config.host in ("127.0.0.1", "localhost") else None,
        "local-directory": config.local_directory and _OnNode(config.local_directory),
        "protocol": keys and "tls",
        **dict.fromkeys(("tls-ca-file", "tls-cert", "tls-key"), keys),
    }
    for flag, value in flags.items():
        if value is not None:  # A path on the node must keep its class.
            command += [f"--{flag}", value if isinstance(value, str) else str(value)]
    return _script(config, config, "hdsign-worker", [*command, "--no-dashboard"], logs / "worker")


def _script(config: Batch, size: Batch | Driver, name: str, command: list[str], log: Path) -> str:
    system = SYSTEMS[config.kind]
    header = system.job(name=name, **job_options(config, size, name)).job_header
    redirect = f'exec >>{shlex.quote(str(log))}-"${{{system.id_variable}:-$$}}".log 2>&1'
    lines = [*config.prologue, f"exec {' '.join(map(_quoted, command))}"]
    if isinstance(size, Batch):  # The log tells the driver of a worker that died on its way.
        lines = ["(", *lines, ")", "code=$?", f'echo "{ENDED} $code"', "exit $code"]
    return "\n".join(["#!/bin/bash", header, "", redirect, *lines, ""])


def job_options(config: Batch, size: Batch | Driver, name: str) -> dict[str, Any]:
    """Return the options for dask-jobqueue, which writes the directives of a job."""
    total = seconds(size.walltime)
    memory = parse_memory(size.memory)
    clock = f"{total // 3600:02}:{total // 60 % 60:02}:{total % 60:02}"
    minutes = str(math.ceil(total / 60))
    options: dict[str, Any] = {
        "job_name": name,
        "cores": size.cores,
        "processes": 1,
        "memory": memory,
        "queue": config.queue,
        "walltime": minutes if config.kind == "lsf" else clock,
        "account" if config.kind in ("slurm", "pbs") else "project": config.account,
        "job_extra_directives": [*SYSTEMS[config.kind].no_output, *config.directives],
    }
    if config.kind == "sge":  # Its memory is by core, and dask-jobqueue asks for neither.
        options["resource_spec"] = (
            f"{config.memory_resource}={math.ceil(memory / size.cores / 2**20)}M"
        )
        if size.cores > 1:
            options["job_extra_directives"] += [f"-pe {config.parallel_environment} {size.cores}"]
    return options
