"""What a run tells about itself while it works: its log, warnings, timings and progress."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from hdsign_dask.errors import HdsignWarning
from hdsign_dask.io.read_options import Progress
from hdsign_dask.pipeline.runs.folder import Runs


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass
class Journal:
    runs: Runs
    log: Path
    show_progress: Progress
    show: Callable[[str], None]
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    step: str = "starting"
    _noted: float = 0.0

    def say(self, text: str, *, aloud: bool = True) -> None:
        if aloud:
            self.show(text)
        with suppress(OSError), self.log.open("a", encoding="utf-8") as file:
            file.write(f"{now()} {text}\n")

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.say(f"Warning: {text}")

    def progress(self, step: str, done: float, total: float) -> None:
        self.show_progress(step, done, total)
        if time.monotonic() - self._noted > 1:
            self._noted = time.monotonic()
            self.runs.note_state(
                progress={"step": step, "done": done, "total": total, "time": now()}
            )

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        self.step, self._noted, start = step, 0.0, time.monotonic()
        self.progress(step, 0, 1)
        yield
        self.timings[step] = round(time.monotonic() - start, 3)
        self.say(f"{step}: {self.timings[step]:.1f} s")

    @contextmanager
    def recording_warnings(self) -> Iterator[None]:
        def record(message: Warning | str, category: type[Warning], *_where: Any) -> None:
            if issubclass(category, HdsignWarning):
                self.warn(str(message))
            else:
                self.say(f"{category.__name__}: {message}", aloud=False)

        with warnings.catch_warnings():
            warnings.simplefilter("always", HdsignWarning)
            warnings.showwarning = record  # type: ignore[assignment]
            yield
