"""The steps from an input to its analyses, for commands and pipelines."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from hdsign_dask.analysis.analysis import Analysis
from hdsign_dask.analysis.preparation import loading
from hdsign_dask.analysis.preparation.preparing import Preparation
from hdsign_dask.analysis.question.groups import Names
from hdsign_dask.analysis.request import Request
from hdsign_dask.analysis.screen import prepare_screen
from hdsign_dask.analysis.sets.feature_sets import FeatureSets, members_of, read_any_sets
from hdsign_dask.analysis.sets.matching import Matching
from hdsign_dask.analysis.sign_test import prepare_test
from hdsign_dask.errors import InputError
from hdsign_dask.io.labels import has_coordinate
from hdsign_dask.io.mu import read_mu
from hdsign_dask.io.read_options import Progress
from hdsign_dask.io.simulate import write_simulation
from hdsign_dask.pipeline.config import Input, Screen, Test
from hdsign_dask.pipeline.options import Pairing, listed
from hdsign_dask.pipeline.schema import as_list


class Steps:
    def __init__(self, source: Input, pairing: Pairing | None, entries: Sequence[Test]) -> None:
        """Check the options and read the small files, before anything slow starts."""
        self.source, self._pairing, self._entries = source, pairing, entries
        self._sets, self._mu = {}, {}
        source.check()
        for entry in entries:
            entry.check()
            if isinstance(entry, Screen):
                read = entry.sets and read_any_sets(
                    entry.sets, source.encoding, (entry.set_column, entry.member_column)
                )
                self._sets[entry.name] = entry.windows() or entry.sets_by or read
            with naming(entry.name):
                self._mu[entry.name] = read_mu(entry.mu, source.reading())

    def prepare(
        self, work: Path, progress: Progress, memory: str | None = None, values: bool = True
    ) -> dict[str, Analysis]:
        """Return every analysis, checked against the cohort before any of them runs.

        Without ``values`` a simulation gets only its labels, which is all that a plan needs.
        """
        source, pairing, path = self.source, self._pairing, self.source.path
        features = [member for sets in self._sets.values() for member in members_of(sets)]
        features = features or [one for mu in self._mu.values() for one in getattr(mu, "index", ())]
        columns = [*([pairing.subject, pairing.visit] if pairing else []), *source.average]
        columns += source.sum
        for entry in self._entries:
            columns += filter(None, [entry.compare, entry.unit, *(entry.covariates or ())])
            by = as_list(entry.by or [])
            columns += [*by, *listed(by), *(entry.compare or "").split(":")]
        reading = source.reading(known_features=features, known_columns=columns, progress=progress)
        if (simulated := source.simulate) is not None:
            path = str(store := work / "simulated.zarr")
            if not store.exists():
                write_simulation(
                    store, simulated.model(), simulated.dtype, simulated.chunks, values
                )
        assert path is not None
        cells = loading.load_cells(path, reading) if source.sums_in_place else None
        x = cells.labels if cells else loading.load(path, reading, work, source.storage_options)
        dims, analyses = loading.named_dims(path, reading), {}
        counts = dims | {"min_count": source.min_count} if source.counts else None
        logarithms = dims | {"kind": source.transform, "pseudocount": source.pseudocount}
        cohorts: list[tuple[Preparation, xr.DataArray]] = []
        for entry in self._entries:
            by = _names_of_by(entry, x)
            way = Preparation(
                sel=entry.sel,
                sum=source.sum,
                counts=counts,
                transform=logarithms if source.transform else None,
                average=source.average,
                pairing=dict(pairing) if pairing else None,
                by=by if pairing or source.average or source.sum or counts else [],
                memory=memory,
            )
            with naming(entry.name):
                if all(way != earlier for earlier, _ in cohorts):
                    cohorts.append((way, way.of(x, cells)))
            cohort = next(one for earlier, one in cohorts if earlier == way)
            analyses[entry.name] = self._analysis(entry, cohort, by, dims)
        return analyses

    def _analysis(
        self, entry: Test, x: xr.DataArray, by: list[str], dims: dict[str, Any]
    ) -> Analysis:
        with naming(entry.name):
            request = Request.of(
                x,
                entry.options(),
                mu=self._mu[entry.name],
                compare=entry.compare,
                reference=entry.reference,
                covariates=entry.covariates,
                categorical=entry.categorical,
                continuous=entry.continuous,
                contrasts=entry.contrasts,
                unit=entry.unit,
                feature_weights=entry.feature_weights,
                by=Names(by),
                **dims,
            )
            if not isinstance(entry, Screen):
                return prepare_test(request)
            # The sets as they were read are large, and are needed no more.
            how = Matching(
                entry.ignore_case,
                entry.match_on,
                entry.ignore_version,
                entry.position,
                entry.chromosome,
                entry.each_region,
            )
            sets = FeatureSets.of(self._sets.pop(entry.name), request.cohort, how)
            return prepare_screen(request, sets, entry.rules())


def _names_of_by(entry: Test, x: xr.DataArray) -> list[str]:
    """Return the coordinates of ``by``. A comma parts two, unless a coordinate's name has it."""
    each = ([one] if has_coordinate(x, one) else listed([one]) for one in as_list(entry.by or []))
    return list(dict.fromkeys(name for names in each for name in names))


@contextmanager
def naming(analysis: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{analysis}: {error}" if analysis else str(error)) from error
