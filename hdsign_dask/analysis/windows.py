"""Sliding windows along the features."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.errors import InputError, warn
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import whole_number

_CHROMOSOME_NAMES = ("chromosome", "chrom", "chr", "contig", "seqnames")


@dataclass(frozen=True)
class Windows:
    """Sliding windows, as the ``sets`` of `screen`. No window crosses chromosomes.

    Parameters
    ----------
    size : number
        The width: a count of features, or a length along ``position``.
    step : number
        The distance between the starts of windows; by default ``size``.
    position : str
        A numeric coordinate on the features. Windows then start at multiples of ``step``,
        include their start but not their end, and are left out where they are empty.
    chromosome : str
        A coordinate on the features. By default the one named ``chromosome``, ``chrom``,
        ``chr``, ``contig`` or ``seqnames``, in any case, if there is one.

    Examples
    --------
    >>> Windows(50_000, step=25_000, position="pos").step
    25000
    """

    size: float
    step: float | None = None
    position: str | None = None
    chromosome: str | None = None

    def __post_init__(self) -> None:
        step = self.size if self.step is None else self.step
        for name, value in (("size", self.size), ("step", step)):
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise InputError(f"The window {name} must be a positive number, not {value!r}.")
            if self.position is None and value != int(float(value)):
                whole_number(f"Without a position, the window {name}", value, least=1)


def lay_windows(
    windows: Windows, cohort: Cohort
) -> tuple[list[str], list[Array], dict[str, Array]]:
    """The names of the windows, their members, and their coordinates."""
    if len(cohort.feature_dims) > 1:
        raise InputError(
            "Windows need a single feature dim. On a grid, give masks or a coordinate."
        )
    names, members, rows = [], [], []
    for chromosome, features, places in _tracks(windows, cohort):
        for start, end in _spans(windows, places):
            inside = features[slice(*np.searchsorted(places, [start, end]))]
            if len(inside):
                span = f"{start:.15g}-{end:.15g}"
                names.append(span if chromosome is None else f"{chromosome}:{span}")
                members.append(np.sort(inside))
                rows.append((chromosome, start, end))
    if not rows:
        raise InputError("No window holds a feature. Use a larger size or a smaller step.")
    chromosomes, starts, ends = map(np.array, zip(*rows, strict=True))
    coords = {} if chromosomes[0] is None else {"chromosome": chromosomes}
    return names, members, coords | {"start": starts, "end": ends}


def _tracks(windows: Windows, cohort: Cohort) -> Iterator[tuple[str | None, Array, Array]]:
    """For each chromosome: its features in order along it, and their places."""
    dims, (count,) = cohort.feature_dims, cohort.feature_shape
    along = [name for name, coord in cohort.x.coords.items() if coord.dims == dims]
    usual = [name for name in along if str(name).lower() in _CHROMOSOME_NAMES]
    name = windows.chromosome or next(iter(usual), None)
    codes, labels = np.zeros(count, int), [None]
    if name is not None:
        codes, labels = pd.factorize(cohort.coordinate(name, dims, "chromosome"))
    positions = None
    if windows.position is not None:
        positions = cohort.coordinate(windows.position, dims, "position")
        if positions.dtype.kind not in "iuf":
            raise InputError(f"The position {windows.position!r} must hold numbers.")
        codes = np.where(np.isfinite(positions), codes, -1)
        later, earlier = positions[1:], positions[:-1]
        if name is None and np.any(later < earlier) and np.any(later > earlier):
            warn(
                f"{windows.position!r} is not in order. If there are chromosomes, name their "
                "coordinate."
            )
    if (codes < 0).any():
        first = Namer(cohort)(None, None, int(np.argmin(codes)))
        warn(f"{np.sum(codes < 0)} feature(s) have no place and are in no window, such as {first}.")
    order = (
        np.argsort(codes, kind="stable") if positions is None else np.lexsort((positions, codes))
    )
    cuts = np.searchsorted(codes[order], np.arange(len(labels) + 1))
    for label, start, stop in zip(labels, cuts, cuts[1:], strict=False):
        own = order[start:stop]
        if len(own):
            places = np.arange(len(own)) if positions is None else positions[own]
            yield None if label is None else str(label), own, places


def _spans(windows: Windows, places: Array) -> Iterator[tuple[float, float]]:
    size, step = (_tidy(value) for value in (windows.size, windows.step or windows.size))
    if windows.position is None:
        # The last window may be short, so that no feature is left over.
        starts = range(0, max(len(places) - int(size), 0) + int(step), int(step))
        yield from ((start, min(start + size, len(places))) for start in starts)
        return
    # Only windows near a feature are tried, since positions can be sparse.
    latest = np.unique(np.floor(places / step)).astype(np.int64)
    numbers = np.unique(latest[:, None] - np.arange(-1, -(-size // step) + 1, dtype=np.int64))
    for number in numbers[numbers >= min(0, latest[0])].tolist():
        yield _tidy(number * step), _tidy(number * step + size)


def _tidy(value: float) -> float:
    """Whole numbers as integers, and 3 * 0.1 as 0.3, so that neighbours share their edge."""
    return int(value) if value == int(value) else float(f"{value:.14g}")
