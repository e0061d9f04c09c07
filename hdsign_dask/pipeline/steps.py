"""The steps from an input to its analyses, for commands and pipelines: read, pair, select."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from hdsign_dask.analysis import loading
from hdsign_dask.analysis.analysis import Analysis, Request
from hdsign_dask.analysis.pairing import paired_differences
from hdsign_dask.analysis.screen import prepare_screen
from hdsign_dask.analysis.sets import FeatureSets, members_of
from hdsign_dask.analysis.sign_test import prepare_test
from hdsign_dask.errors import InputError
from hdsign_dask.io.mu import read_mu
from hdsign_dask.io.read_options import Progress
from hdsign_dask.io.sets import read_compact_sets
from hdsign_dask.io.simulate import write_simulation
from hdsign_dask.pipeline.config import Input, Screen, Test
from hdsign_dask.pipeline.options import Pairing


class Steps:
    def __init__(self, source: Input, pairing: Pairing | None, entries: Sequence[Test]) -> None:
        """Check the options and read the small files, before anything slow starts."""
        self.source, self._pairing, self._entries = source, pairing, entries
        self._sets, self._mu = {}, {}
        for entry in entries:
            entry.check()
            if isinstance(entry, Screen):
                read = entry.sets and read_compact_sets(entry.sets, source.encoding)
                self._sets[entry.name] = read or entry.windows() or entry.sets_by
            with naming(entry.name):
                self._mu[entry.name] = read_mu(entry.mu, source.reading())

    def prepare(self, work: Path, progress: Progress, values: bool = True) -> dict[str, Analysis]:
        """Every analysis, checked against the cohort before any of them runs.

        Without ``values`` a simulation gets only its labels, which is all that a plan needs.
        """
        source, pairing, path = self.source, self._pairing, self.source.path
        features = [member for sets in self._sets.values() for member in members_of(sets)]
        features = features or [one for mu in self._mu.values() for one in getattr(mu, "index", ())]
        columns = [pairing.subject, pairing.visit] if pairing else []
        for entry in self._entries:
            columns += filter(None, [entry.by, entry.compare, *(entry.covariates or ())])
        reading = source.reading(known_features=features, known_columns=columns, progress=progress)
        if (simulated := source.simulate) is not None:
            path = str(store := work / "simulated.zarr")
            if not store.exists():
                write_simulation(
                    store, simulated.model(), simulated.dtype, simulated.chunks, values
                )
        assert path is not None
        x = loading.load(path, reading, work, source.storage_options)
        x = x if pairing is None else paired_differences(x, **dict(pairing))
        dims = loading.named_dims(path, reading)
        return {entry.name: self._analysis(entry, x, dims) for entry in self._entries}

    def _analysis(self, entry: Test, x: xr.DataArray, dims: dict[str, object]) -> Analysis:
        with naming(entry.name):
            arguments = dict(entry) | dims | {"mu": self._mu[entry.name]}
            request = Request.of_call(loading.select(x, entry.sel), arguments)
            if not isinstance(entry, Screen):
                return prepare_test(request)
            # The sets as they were read are large, and are needed no more.
            sets = FeatureSets.of(self._sets.pop(entry.name), request.cohort, entry.ignore_case)
            return prepare_screen(request, sets, entry.rules())


@contextmanager
def naming(analysis: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{analysis}: {error}" if analysis else str(error)) from error
