"""Workers that come as batch jobs, which are sent again if they are refused or die on the way."""

import asyncio
import shlex
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dask_jobqueue import JobQueueCluster
from distributed import Security
from distributed.deploy.spec import ProcessInterface

from hdsign_dask.errors import RunError
from hdsign_dask.pipeline.cluster_config import Batch
from hdsign_dask.pipeline.clusters import batch

TRIES = 3
_LONGEST_PAUSE = 60
_LOG_LINES = 15


def start_cluster(
    config: Batch,
    security: Security | None,
    keys: Path | None,
    logs: Path,
    on_failure: Callable[[RunError], None],
) -> JobQueueCluster:
    """Return an adaptive cluster. It submits in the background, so errors go to ``on_failure``."""

    class Job(batch.SYSTEMS[config.kind].job):  # type: ignore[misc]
        sending: "asyncio.Task[None] | None" = None
        job_id: Any

        async def start(self) -> None:
            script = batch.worker_script(config, self.scheduler, str(self.name), keys, logs)
            self.sending = asyncio.create_task(self._send_until_it_connects(script))
            await ProcessInterface.start(self)

        async def _send_until_it_connects(self, script: str) -> None:
            """Keep trying after a failure was reported, since the run goes on while others work."""
            failures = 0
            while True:
                try:
                    self.submitting = asyncio.ensure_future(asyncio.to_thread(self._submit, script))
                    await asyncio.shield(self.submitting)
                    await self._wait_for_worker()
                    return
                except RunError as error:
                    failures += 1
                    if failures % TRIES == 0:
                        on_failure(RunError(f"A worker's job failed {failures} times. {error}"))
                await asyncio.sleep(min(2 ** (failures - 1), _LONGEST_PAUSE))

        def _submit(self, script: str) -> None:
            job = batch.submit(config.kind, script)
            self.cancel_command = " ".join(
                [batch.SYSTEMS[config.kind].job.cancel_command, *map(shlex.quote, job.where)]
            )
            self.job_id = job

        async def _wait_for_worker(self) -> None:
            pause, job, ended = 0.25, self.job_id, False
            while str(self.name) not in map(str, cluster.observed):
                if ended:
                    self.job_id = None
                    raise RunError(f"Job {job} ended before it connected. {_last_words(logs, job)}")
                await asyncio.sleep(pause := min(1.5 * pause, _LONGEST_PAUSE / 2))
                ended = batch.ENDED in _log(logs, job)
                ended = ended or (
                    pause > 2 and await asyncio.to_thread(batch.is_gone, config.kind, job)
                )

        async def close(self) -> None:
            if self.sending is not None:
                self.sending.cancel()
                with suppress(RunError, AttributeError):
                    await self.submitting  # So that its job is cancelled too.
            await super().close()
            await ProcessInterface.close(self)  # dask-jobqueue leaves its jobs marked as running.

    where = {"host": config.host} if config.host else {"interface": config.interface}
    cluster = JobQueueCluster(
        job_cls=Job,  # type: ignore[arg-type]
        security=security,
        protocol="tcp://" if security is None else "tls://",
        scheduler_options={"dashboard_address": batch.LOOPBACK, **where},
        **batch.job_options(config, config, "hdsign-worker"),
    )
    cluster.adapt(minimum=config.min_workers, maximum=config.max_workers, wait_count=30)
    return cluster


def _log(logs: Path, job: str) -> str:
    with suppress(OSError):
        return (logs / f"worker-{job}.log").read_text(errors="replace")
    return ""


def _last_words(logs: Path, job: str) -> str:
    lines = _log(logs, job).splitlines()[-_LOG_LINES:]
    path = logs / f"worker-{job}.log"
    return "\n".join([f"{path} ends with:", *lines]) if lines else f"It left no log in {logs}."
