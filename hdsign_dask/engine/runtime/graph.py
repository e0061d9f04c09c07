"""A Dask graph under construction, and the running of it."""

import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, cast

import dask.array as da
import dask.config
import numpy as np
from dask.base import persist
from dask.delayed import Delayed
from dask.optimization import cull
from dask.task_spec import Alias, DataNode, Task, TaskRef
from numpy.typing import DTypeLike

from hdsign_dask.engine.runtime.blas import single_threaded
from hdsign_dask.engine.runtime.faults import Fault
from hdsign_dask.engine.runtime.heap import keep_blocks_on_the_heap
from hdsign_dask.engine.runtime.progress import result_of
from hdsign_dask.engine.runtime.resources import active_client

Ref = TaskRef


class Checkpoints(Protocol):
    """Keeps the results of numbered steps, so that the same graph built again can skip them."""

    def has(self, step: str) -> bool: ...
    def load(self, step: str) -> Any: ...
    def save(self, step: str, value: Any) -> Any: ...


_CHECKPOINTS: ContextVar[Checkpoints | None] = ContextVar("checkpoints", default=None)


@contextmanager
def checkpointed(checkpoints: Checkpoints | None) -> Iterator[None]:
    """Have the one graph that is built in this context keep its steps in ``checkpoints``."""
    token = _CHECKPOINTS.set(checkpoints)
    try:
        yield
    finally:
        _CHECKPOINTS.reset(token)


class Graph:
    """Tasks by key. Arguments that are a `Ref` become dependencies; all others stay as they are."""

    def __init__(self, *, lazy: bool = False, threads: int | None = None) -> None:
        self.tasks: dict[Any, Any] = {}
        self.lazy, self.checkpoints = lazy, _CHECKPOINTS.get()
        # A lazy graph has no caller left to label a fault, so faults travel to its last task.
        self._run = _pass_faults if lazy else _run
        self._threads = threads
        self._token = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._steps = itertools.count()

    def add(self, function: Callable[..., Any], *args: Any, named: object = None) -> Ref:
        """Add a task that calls ``function``, and return its reference."""
        key = self._key(named or function)
        self.tasks[key] = Task(key, self._run, function, *args)
        return Ref(key)

    def data(self, value: Any) -> Ref:
        """Put a value in the graph once, however many tasks use it."""
        key = self._key(self.data)
        self.tasks[key] = DataNode(key, value)
        return Ref(key)

    def inlined(self, ref: Ref) -> Any:
        """Return a task as an argument of its only user, so that its result never
        waits or travels.
        """
        return self.tasks.pop(ref.key)

    def keep(self, ref: Ref) -> Ref:
        """Make a step a checkpoint, if there are any: save its result, or load the saved one."""
        if self.checkpoints is None:
            return ref
        step = str(next(self._steps))
        if self.checkpoints.has(step):
            return self.add(self.checkpoints.load, step)
        return self.add(self.checkpoints.save, step, ref)

    def tree(self, refs: Sequence[Ref], merge: Callable[..., Any], fan_in: int = 2) -> Ref:
        """Merge neighbours until one is left. The order of the sums never depends on timing."""
        while len(refs) > 1:
            bunches = [refs[at : at + fan_in] for at in range(0, len(refs), fan_in)]
            refs = [self.add(merge, *bunch) if len(bunch) > 1 else bunch[0] for bunch in bunches]
        return refs[0]

    def needed_for(self, *refs: Ref) -> dict[Any, Any]:
        tasks: dict[Any, Any] = cull(self.tasks, [ref.key for ref in refs])[0]
        return tasks

    def compute(self, ref: Ref) -> Any:
        result = Delayed(ref.key, self.needed_for(ref))
        client = active_client()
        if client is None:
            with single_threaded():
                return result.compute(optimize_graph=False, **self._local_options())
        return result_of(client, client.compute(result, optimize_graph=False), len(result.dask))

    @contextmanager
    def temporary(self) -> Iterator[None]:
        """Forget the tasks and data that are added inside, such as those of one round of a fit."""
        before = set(self.tasks)
        yield
        for key in self.tasks.keys() - before:
            del self.tasks[key]

    @contextmanager
    def holding(self, refs: Sequence[Ref]) -> Iterator[None]:
        """Compute ``refs`` once, and keep them in memory for all that is computed inside."""
        tasks = self.needed_for(*refs)
        before = {ref.key: self.tasks[ref.key] for ref in refs}
        options = self._local_options() if active_client() is None else {}
        lazy = [Delayed(ref.key, tasks) for ref in refs]
        for held in persist(*lazy, optimize_graph=False, **options):
            value = held.dask[held.key]
            self.tasks[held.key] = DataNode(held.key, value) if type(value) is np.ndarray else value
        try:
            yield
        finally:
            self.tasks.update(before)

    def array(
        self, blocks: dict[tuple[int, ...], Ref], chunks: Sequence[Sequence[int]], dtype: DTypeLike
    ) -> da.Array:
        """Return a Dask array whose chunks, by their number on each axis, are ``blocks``."""
        name = f"result-{uuid.uuid4().hex}"
        tasks = self.needed_for(*blocks.values())
        tasks |= {(name, *at): Alias((name, *at), ref.key) for at, ref in blocks.items()}
        meta = np.empty((0,) * len(chunks), dtype)
        if dask.config.get("array.query-planning", None):
            from dask.array._array_expr._collection import from_graph  # It has no public twin.

            keys = [(name, *at) for at in sorted(blocks)]
            return cast(da.Array, from_graph(tasks, meta, tuple(map(tuple, chunks)), keys, name))
        array: da.Array = da.Array(tasks, name, tuple(map(tuple, chunks)), meta=meta)
        return array

    def last(self, function: Callable[..., Any], *args: Any) -> Ref:
        """Add a task that is given a `Fault` as its argument, where one was found before it."""
        key = self._key(function)
        self.tasks[key] = Task(key, function, *args)
        return Ref(key)

    def _key(self, function: Any) -> tuple[str, int]:
        name = getattr(function, "func", function).__name__
        return f"{name.strip('_')}-{self._token}", next(self._numbers)

    def _local_options(self) -> dict[str, Any]:
        return {} if self._threads is None else {"num_workers": self._threads}


def _run(function: Callable[..., Any], *args: Any) -> Any:
    keep_blocks_on_the_heap()
    # Kernels look for NaN and overflow themselves, and name where they are.
    with single_threaded(), np.errstate(all="ignore"):
        return function(*args)


def _pass_faults(function: Callable[..., Any], *args: Any) -> Any:
    for arg in args:
        if isinstance(arg, Fault):
            return arg
    try:
        return _run(function, *args)
    except Fault as fault:
        return fault.with_traceback(None)
