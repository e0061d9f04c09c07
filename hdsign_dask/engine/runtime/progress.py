"""Tell a caller how many of a computation's tasks are done, on threads or on a cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from dask.callbacks import Callback

Report = Callable[[int, int], None]
"""Takes the number of tasks done and their total. It may raise, to give up on the computation."""

_REPORT: ContextVar[Report | None] = ContextVar("report", default=None)


@contextmanager
def reporting(report: Report) -> Iterator[None]:
    def after_task(_key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
        done = len(state["finished"])
        report(done, done + sum(len(state[kind]) for kind in ("ready", "waiting", "running")))

    token = _REPORT.set(report)
    try:
        with Callback(posttask=after_task):
            yield
    finally:
        _REPORT.reset(token)


def result_of(client: Any, future: Any, n_tasks: int) -> Any:
    """Wait for a future on a cluster, and report about once a second."""
    report = _REPORT.get()
    if report is None:
        return future.result()

    # A local function travels by value, so the scheduler need not have this package.
    def pending(dask_scheduler: Any) -> int:
        states = ("waiting", "queued", "processing", "no-worker")
        return sum(group.states[s] for group in dask_scheduler.task_groups.values() for s in states)

    while True:
        try:
            return future.result(timeout=1)
        except TimeoutError:
            if future.done():
                return future.result()
        report(max(0, n_tasks - client.run_on_scheduler(pending)), n_tasks)
