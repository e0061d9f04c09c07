"""From a pipeline's keys to its cohort and its analyses."""

from pathlib import Path
from typing import Any

import xarray as xr

from hdsign_dask.analysis import loading
from hdsign_dask.analysis.analysis import Analysis, Request
from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.analysis.screen import prepare_screen
from hdsign_dask.analysis.sets import FeatureSets, members_of
from hdsign_dask.analysis.sign_test import prepare_test
from hdsign_dask.errors import InputError
from hdsign_dask.io.mu import read_mu
from hdsign_dask.io.read_options import Progress
from hdsign_dask.io.simulate import Model, write_simulation
from hdsign_dask.pipeline.config import Pipeline, Screen, Test


def needs_copy(pipeline: Pipeline) -> bool:
    """Whether the cohort is first written to the work folder."""
    return pipeline.input.path is None or loading.is_converted(pipeline.input.path)


def prepare(
    pipeline: Pipeline, work: Path, progress: Progress, values: bool = True
) -> dict[str, Analysis]:
    """Every analysis, checked against the cohort before any of them runs.

    Without ``values`` a simulation gets only its labels, which is all that a plan needs.
    """
    source, pairing = pipeline.input, pipeline.pairing
    sets = {one.name: one.choice().read(source.encoding) for one in pipeline.screens}
    columns = [one.by for one in pipeline.analyses if one.by] + (
        [pairing.subject, pairing.visit] if pairing else []
    )
    members = [member for one in sets.values() for member in members_of(one)]
    reading = source.reading(known_features=members, known_columns=columns, progress=progress)
    path = source.path
    if source.simulate is not None:
        path = str(work / "simulated.zarr")
        if not Path(path).exists():
            model = Model(**source.simulate.model_dump(exclude={"dtype", "chunks"}))
            write_simulation(
                Path(path), model, source.simulate.dtype, source.simulate.chunks, values
            )
    assert path is not None
    x = loading.load(path, reading, work, source.storage_options)
    x = x if pairing is None else loading.pair(x, pairing.subject, pairing.visit, pairing.baseline)
    analyses = {}
    for one in pipeline.analyses:
        try:
            analyses[one.name] = _analysis(
                one,
                x,
                loading.named_dims(path, reading),
                read_mu(one.mu, reading),
                sets.get(one.name),
            )
        except InputError as error:
            raise InputError(f"{one.name}: {error}") from error
    return analyses


def _analysis(entry: Test, x: xr.DataArray, dims: tuple[Any, Any], mu: Any, sets: Any) -> Analysis:
    cohort = Cohort.of(loading.select(x, entry.sel), *dims)
    request = Request.of(cohort, mu, entry.by, entry.options(), isinstance(entry.weight, list))
    if isinstance(entry, Screen):
        return prepare_screen(
            request, FeatureSets.of(sets, cohort, entry.ignore_case), entry.rules()
        )
    return prepare_test(request)
