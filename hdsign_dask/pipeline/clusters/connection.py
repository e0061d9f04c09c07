"""Start or join a cluster, and notice when its workers do not come."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask.config
import dask.system
from distributed import Client, KilledWorker, LocalCluster, Security, SpecCluster
from distributed.comm import CommClosedError

from hdsign_dask.engine.runtime.resources import Resources, local_limit, parse_memory
from hdsign_dask.errors import InputError, RunError
from hdsign_dask.io.files.publish import remove, temporary_folder
from hdsign_dask.pipeline.cluster_config import Batch, Existing, Local, seconds
from hdsign_dask.pipeline.clusters import batch, tls, workers
from hdsign_dask.pipeline.runs.folder import Runs

AnyCluster = Local | Existing | Batch


def planned_resources(config: AnyCluster | None, memory: str | None) -> Resources:
    """Return the resources to plan for. They come from the config, so a resumed run plans alike."""
    if config is None or isinstance(config, Existing):
        return Resources.find(memory)
    count = config.workers if isinstance(config, Local) else config.max_workers
    limit = local_limit() // count if config.memory is None else parse_memory(config.memory)
    if memory is not None and parse_memory(memory) > limit and config.memory is not None:
        raise InputError(
            f"memory is {memory}, but a worker of the cluster has only {config.memory}."
        )
    return Resources.within(
        limit, memory, config.cores or max(1, dask.system.CPU_COUNT // count), count
    )


@contextmanager
def connected(config: AnyCluster, runs: Runs | None = None) -> Iterator[Callable[[], None]]:
    """Make the cluster's client the active one, once it has a worker.

    Gives a function to call while waiting, which raises if there has been no worker for too long.
    """
    failures: list[RunError] = []
    tls.isolate_connections()
    with ExitStack() as stack:
        # The scheduler's own limit is a backstop; ours comes first, and can name the cause.
        backstop = f"{seconds(config.startup_timeout) + 60}s"
        stack.enter_context(dask.config.set({"distributed.scheduler.no-workers-timeout": backstop}))
        stack.enter_context(_quiet())
        if isinstance(config, Existing):
            client = stack.enter_context(_join(config))
        else:
            cluster = _start(config, runs, stack, failures.append)
            client = stack.enter_context(Client(stack.enter_context(cluster)))
            if config.tls:
                client.register_plugin(tls.OnWorkers())
        watch = _Watch(client, config, failures, runs)
        try:
            while not watch.has_workers():
                time.sleep(0.2)
            yield watch.check
        except KilledWorker as error:
            raise RunError(
                "Workers died on the same task again and again, most likely for lack of memory. "
                "Lower the budget (memory), or give them more."
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise RunError(f"Lost the connection to the scheduler: {error}") from error


class _Watch:
    def __init__(
        self, client: Client, config: AnyCluster, failures: list[RunError], runs: Runs | None
    ) -> None:
        self.client, self.timeout, self.failures = client, config.startup_timeout, failures
        queued = isinstance(config, Batch)
        self.hint = f" See the queue, and the logs in {runs.job_logs}." if runs and queued else ""
        self.last_seen = self.last_asked = time.monotonic()

    def has_workers(self) -> bool:
        self.last_asked = time.monotonic()
        if self.client.nthreads():
            self.last_seen = self.last_asked
            self.failures.clear()  # A refused extra job is no reason to stop while others work.
            return True
        if self.failures:
            raise self.failures[0]
        if self.last_asked - self.last_seen > seconds(self.timeout):
            raise RunError(f"No worker came within {self.timeout} (startup_timeout).{self.hint}")
        return False

    def check(self) -> None:
        if time.monotonic() - self.last_asked > 0.5:
            self.has_workers()


def _start(
    config: Local | Batch,
    runs: Runs | None,
    stack: ExitStack,
    on_failure: Callable[[RunError], None],
) -> SpecCluster:
    try:
        return (
            _local(config, stack)
            if isinstance(config, Local)
            else _batch(config, runs, stack, on_failure)
        )
    except RuntimeError as error:
        cause: BaseException = error
        while cause.__cause__ is not None:  # Dask wraps the reason in errors that do not tell it.
            cause = cause.__cause__
        raise RunError(f"The {config.kind} cluster did not start: {str(cause) or error}") from error


def _local(config: Local, stack: ExitStack) -> LocalCluster:
    scratch = dask.config.get("temporary-directory", None) or stack.enter_context(
        temporary_folder()
    )
    stack.enter_context(dask.config.set({"temporary-directory": str(scratch)}))
    resources = planned_resources(config, None)
    return LocalCluster(
        n_workers=config.workers,
        threads_per_worker=resources.threads,
        memory_limit=config.memory or local_limit() // config.workers,
        host="127.0.0.1",
        dashboard_address=batch.LOOPBACK,
        worker_dashboard_address=batch.LOOPBACK,
        security=Security.temporary() if config.tls else None,
        silence_logs=logging.CRITICAL,
    )


def _join(config: Existing) -> Client:
    files, security = config.tls, None
    if files is not None:
        key = None if files.key is None else str(files.key)
        security = Security(
            tls_ca_file=str(files.ca_file),
            tls_client_cert=str(files.cert),
            tls_client_key=key,
            require_encryption=True,
        )
    elif config.address.startswith("tls://") and not dask.config.get(
        "distributed.comm.tls.ca-file"
    ):
        raise InputError(
            f"{config.address} needs certificates: give the key tls in the cluster's file, or set "
            "distributed.comm.tls in Dask's configuration."
        )
    try:
        return Client(
            config.address, security=security, timeout=min(seconds(config.startup_timeout), 15)
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot use the scheduler address {config.address!r}: {error}") from error
    except OSError as error:
        raise RunError(
            f"Cannot reach the scheduler at {config.address}: {error.__cause__ or error}"
        ) from error


def _batch(
    config: Batch, runs: Runs | None, stack: ExitStack, on_failure: Callable[[RunError], None]
) -> SpecCluster:
    assert runs is not None
    runs.job_logs.mkdir(parents=True, exist_ok=True)
    keys, security = keys_file(config, runs), None
    if keys is not None:
        made = Security.temporary()
        remove(keys)
        stack.callback(remove, keys)
        with os.fdopen(os.open(keys, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(made.tls_worker_key + made.tls_worker_cert)
        owners = ("client", "scheduler", "worker")
        roles = [f"tls_{owner}_{part}" for owner in owners for part in ("cert", "key")]
        security = Security(
            require_encryption=True, **dict.fromkeys(["tls_ca_file", *roles], str(keys))
        )
    return workers.start_cluster(config, security, keys, runs.job_logs, on_failure)


def keys_file(config: Batch, runs: Runs) -> Path | None:
    return runs.private / "cluster.pem" if config.tls else None


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep the traceback of a failed task off the terminal, since the task comes back
    as an error.
    """
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(level if os.environ.get("HDSIGN_DEBUG") else logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
