"""Feng's optimal sign test for wide cohorts: Zarr in, Dask graphs, labelled xarray results out."""

import importlib
from typing import TYPE_CHECKING, Any

from hdsign_dask.analysis import accessor as _accessor  # noqa: F401  (registers `.hdsign`)
from hdsign_dask.errors import HdsignWarning, InputError
from hdsign_dask.version import __version__

if TYPE_CHECKING:
    from hdsign_dask.analysis.contributions import contributions
    from hdsign_dask.analysis.pairing import paired_differences
    from hdsign_dask.analysis.pilot import pilot
    from hdsign_dask.analysis.screen import screen
    from hdsign_dask.analysis.sign_test import sign_test
    from hdsign_dask.analysis.windows import Windows
    from hdsign_dask.io.importer.importing import import_cohort
    from hdsign_dask.io.sets import read_sets
    from hdsign_dask.io.simulate import simulate
    from hdsign_dask.io.store.cohort import open_cohort
    from hdsign_dask.stats.theory.power import Population, power, relative_efficiency, sample_size

# Imported on first use, so that `hdsign --help` does not wait for Dask.
_HOMES = {
    "Population": "stats.theory.power",
    "Windows": "analysis.windows",
    "contributions": "analysis.contributions",
    "import_cohort": "io.importer.importing",
    "open_cohort": "io.store.cohort",
    "paired_differences": "analysis.pairing",
    "pilot": "analysis.pilot",
    "power": "stats.theory.power",
    "read_sets": "io.sets",
    "relative_efficiency": "stats.theory.power",
    "sample_size": "stats.theory.power",
    "screen": "analysis.screen",
    "sign_test": "analysis.sign_test",
    "simulate": "io.simulate",
}

__all__ = [
    "HdsignWarning",
    "InputError",
    "Population",
    "Windows",
    "__version__",
    "contributions",
    "import_cohort",
    "open_cohort",
    "paired_differences",
    "pilot",
    "power",
    "read_sets",
    "relative_efficiency",
    "sample_size",
    "screen",
    "sign_test",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
