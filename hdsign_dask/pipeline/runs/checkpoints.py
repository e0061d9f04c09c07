"""Results of steps, kept on disk by the workers that compute them."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hdsign_dask.io.files.publish import published


@dataclass(frozen=True)
class Folder:
    """Checkpoints as pickles. The folder must be one that only its owner can write to."""

    path: Path

    def count(self) -> int:
        return len(list(self.path.glob("*.pickle")))

    def has(self, step: str) -> bool:
        return self._file(step).exists()

    def load(self, step: str) -> Any:
        with self._file(step).open("rb") as file:
            return pickle.load(file)

    def save(self, step: str, value: Any) -> Any:
        with published(self._file(step)) as draft, draft.open("wb") as file:
            pickle.dump(value, file, protocol=5)
        return value

    def _file(self, step: str) -> Path:
        return self.path / f"{step}.pickle"
