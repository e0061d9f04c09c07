"""Signs that the samples are not independent: they form a series, or belong to units."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.errors import warn
from hdsign_dask.io.labels import coordinate_name, is_time, plain
from hdsign_dask.stats import Array
from hdsign_dask.stats.checks import MOST_LOOKED_AT
from hdsign_dask.stats.design import Design
from hdsign_dask.stats.options import Options

_LIMITS = {"neighbours": 2.7, "weaker_modes": 3.0, "kinship": 3.3}
"""The z of each of the `checks` that under 1% of independent samples reach."""

_MOST_CANDIDATES, _FEWEST_LEVELS = 8, 6

_Kin = tuple[Array, Array, Array]

_UNIT = re.compile(
    r"subject|patient|donor|individual|participant|person|animal|mouse|family|litter|cage|line",
    re.I,
)


@dataclass(frozen=True)
class Suspects:
    """The coordinates along which samples might resemble each other."""

    time: Hashable | None = None
    """The one that `Options.times` is from."""
    units: tuple[str, ...] = ()
    """Those of `Options.kin`."""


def find_suspects(
    cohort: Cohort, design: Design, groups: Groups, options: Options
) -> tuple[Suspects, Options]:
    """Return the suspects, and the options with which the tests look into them."""
    if design.related:  # Units are meant to hold the samples that resemble each other.
        return Suspects(), options
    (time, times), kin = _find_time(cohort), _find_kin(cohort, design, groups)
    return Suspects(time, tuple(kin)), replace(options, times=times, kin=tuple(kin.values()))


def _find_time(cohort: Cohort) -> tuple[Hashable | None, Array | None]:
    """Return the coordinate along which the samples are a series, and their ranks in it."""
    x, dim = cohort.x, cohort.sample_dim
    for name in (dim, *(name for name, one in x.coords.items() if one.dims == (dim,))):
        coord = x[name]
        if not is_time(coord):
            continue
        values = pd.Series(plain(coord.values))
        if name == dim and coord.dtype.kind not in "iufMm":  # Text may not sort as time does.
            return name, np.arange(len(values), dtype=float)
        if values.nunique() >= 0.9 * len(values):
            return name, pd.Series(pd.factorize(values, sort=True)[0]).replace(-1, np.nan).to_numpy(
                float
            )
    return None, None


def _find_kin(cohort: Cohort, design: Design, groups: Groups) -> dict[str, _Kin]:
    """Return some samples and their levels, for each unused column whose levels repeat."""
    x, dim = cohort.x, cohort.sample_dim
    used = {coordinate_name(part.name) for term in design.terms for part in term.parts}
    names = [str(name) for name, one in x.coords.items() if one.dims == (dim,) and name != dim]
    names = [name for name in names if coordinate_name(name) not in used and name != "n_summed"]
    is_grouped = design.compares and design.groups.levels is not None
    cells = pd.factorize(design.groups.values)[0] if is_grouped else np.zeros(x.sizes[dim], int)
    found: dict[str, _Kin] = {}
    for name in sorted(names, key=lambda name: not _UNIT.search(name)):
        values = plain(x[name].values)
        if values.dtype.kind not in "OiufM" or (
            values.dtype.kind == "f" and np.any(values % 1 > 0)
        ):
            continue
        codes = pd.factorize(values)[0]
        if values.dtype.kind == "O":
            codes[pd.Series(values, dtype=object).isin([""]).to_numpy()] = -1
        if codes.max() + 1 < (4 if _UNIT.search(name) else _FEWEST_LEVELS):
            continue
        levels = np.where((codes < 0) | (cells < 0), -1, codes * (cells.max() + 1) + cells)
        core, many = (
            np.concatenate([_repeating(levels, rows, *most) for rows in groups.rows])
            for most in ((8, MOST_LOOKED_AT), (512, 8192))
        )
        rows = np.union1d(core, many)
        own = rows, pd.factorize(levels[rows])[0], np.isin(rows, core)
        if len(rows) and not any(np.array_equal(own, other) for other in found.values()):
            found[name] = own
        if len(found) == _MOST_CANDIDATES:
            break
    return found


def _repeating(levels: Array, rows: Array, of_a_level: int, in_all: int) -> Array:
    """Return at most so many of the ``rows``, from levels that several of them have."""
    rows = rows[levels[rows] >= 0]
    _, places, sizes = np.unique(levels[rows], return_inverse=True, return_counts=True)
    # The levels come in a scattered order, so that the first are not all of one group.
    order = np.argsort(np.random.default_rng(0).permutation(len(sizes))[places], kind="stable")
    ranks = pd.Series(places[order]).groupby(places[order]).cumcount().to_numpy()
    chosen = order[(ranks < of_a_level) & (sizes[places[order]] > 1)]
    return np.asarray(rows[chosen[:in_all]])


def check_independence(tested: Array, suspects: Suspects) -> None:
    """Warn if the samples of most tests are alike within a unit, or else along time."""
    if _mostly_above(tested, "kinship"):
        alike = tested["kin"][tested["kinship"] > _LIMITS["kinship"]]
        name = suspects.units[np.bincount(alike).argmax()]
        warn(
            f"Samples that share their {name!r} resemble each other, so they are not independent, "
            f"and the p-values are too small. Give it as the unit (unit, or --unit {name}), or "
            f"average its samples (--average {name}). If it is a batch or a treatment that all "
            "groups share, make it a covariate."
        )
    elif _mostly_above(tested, "neighbours") or _mostly_above(tested, "weaker_modes"):
        warn(
            f"Samples resemble their neighbours along {suspects.time!r}, so they are not "
            "independent, and the p-values are too small. Average them over longer spans "
            "(average_samples, or --average), make such spans the unit (--unit), or keep every "
            "few, until neighbours differ like any others."
        )


def _mostly_above(tested: Array, check: str) -> bool:
    z = tested[check][~np.isnan(tested[check])]
    return bool(len(z) and np.median(z) > _LIMITS[check])
