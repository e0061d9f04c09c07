"""Feng's optimal sign test for wide cohorts: Zarr in, Dask graphs, labelled xarray results out."""

import importlib
from typing import TYPE_CHECKING, Any

from hdsign_dask.analysis import accessor as _accessor  # noqa: F401  (registers `.hdsign`)
from hdsign_dask.errors import HdsignWarning as HdsignWarning
from hdsign_dask.errors import InputError as InputError
from hdsign_dask.version import __version__ as __version__

if TYPE_CHECKING:
    from hdsign_dask.analysis.contributions import contributions as contributions
    from hdsign_dask.analysis.pilot import pilot as pilot
    from hdsign_dask.analysis.preparation.normalizing import normalize_counts as normalize_counts
    from hdsign_dask.analysis.preparation.pairing import paired_differences as paired_differences
    from hdsign_dask.analysis.preparation.pooling import average_samples as average_samples
    from hdsign_dask.analysis.preparation.pooling import sum_samples as sum_samples
    from hdsign_dask.analysis.preparation.transforming import transform as transform
    from hdsign_dask.analysis.report.plots import plot as plot
    from hdsign_dask.analysis.screen import screen as screen
    from hdsign_dask.analysis.sets.windows import Windows as Windows
    from hdsign_dask.analysis.sign_test import sign_test as sign_test
    from hdsign_dask.io.importer.importing import import_cohort as import_cohort
    from hdsign_dask.io.sets import read_sets as read_sets
    from hdsign_dask.io.simulate import simulate as simulate
    from hdsign_dask.io.store.cohort import open_cohort as open_cohort
    from hdsign_dask.stats.theory.power import Population as Population
    from hdsign_dask.stats.theory.power import power as power
    from hdsign_dask.stats.theory.power import relative_efficiency as relative_efficiency
    from hdsign_dask.stats.theory.power import sample_size as sample_size

# Imported on first use, so that `hdsign --help` does not wait for Dask.
_HOMES = {
    "Population": "stats.theory.power",
    "Windows": "analysis.sets.windows",
    "average_samples": "analysis.preparation.pooling",
    "contributions": "analysis.contributions",
    "import_cohort": "io.importer.importing",
    "normalize_counts": "analysis.preparation.normalizing",
    "open_cohort": "io.store.cohort",
    "paired_differences": "analysis.preparation.pairing",
    "pilot": "analysis.pilot",
    "plot": "analysis.report.plots",
    "power": "stats.theory.power",
    "read_sets": "io.sets",
    "relative_efficiency": "stats.theory.power",
    "sample_size": "stats.theory.power",
    "screen": "analysis.screen",
    "sign_test": "analysis.sign_test",
    "simulate": "io.simulate",
    "sum_samples": "analysis.preparation.pooling",
    "transform": "analysis.preparation.transforming",
}

__all__ = sorted([*_HOMES, "HdsignWarning", "InputError", "__version__"])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
