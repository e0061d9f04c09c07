"""Sets by position: sliding windows along the features, and given regions."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.labels import coords_along, is_time
from hdsign_dask.io.text.set_formats import Regions
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import whole_number

_CHROMOSOME_NAMES = ("chromosome", "chrom", "chr", "contig", "seqnames")
_POSITION_NAMES = ("position", "pos", "mapinfo", "bp", "start")

MOST_WINDOWS, MOST_MEMBERS = 20_000_000, 2_000_000_000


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
        include their start but not their end, and are left out where they are empty. With
        several feature dims, such as channel and time, a window has all features at its positions.
        Without a position it then counts steps along the dim of time.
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
    """Return the names of the windows, their members, and their coordinates."""
    names, members, rows, tracks = [], [], [], list(_tracks(windows, cohort))
    _check_number(windows, [places for _, _, places in tracks])
    for chromosome, features, places in tracks:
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


def _check_number(windows: Windows, tracks: list[Array]) -> None:
    size, step = float(windows.size), float(windows.step or windows.size)
    if step > size:
        warn(
            f"The step, {step:g}, is longer than the window, {size:g}, so some features are in "
            "none."
        )
    reach = sum(
        np.minimum(np.diff(places), size).sum() + min(size, abs(places[0]) + step)
        for places in tracks
    )
    count, features = reach / step, sum(map(len, tracks))
    # Windows can hold only twice as many different sets as there are features.
    repeats = count > max(100_000, 20 * features)
    if repeats or count > MOST_WINDOWS or features * min(size / step, count) > MOST_MEMBERS:
        raise InputError(
            f"A step of {step:g} gives about {count:,.0f} windows on {features:,} features, which "
            "is over the limit. Give a larger step (--step)."
        )


def lay_regions(
    regions: Regions, cohort: Cohort, position: str | None, chromosome: str | None
) -> tuple[list[str], list[Array]]:
    """Return the names and the members of the regions. The chromosome chr1 is the same as 1."""
    if len(cohort.feature_dims) > 1:
        raise InputError("Regions need a single feature dim. On a grid, give masks.")
    names = {str(name).lower(): str(name) for name in coords_along(cohort.x, cohort.feature_dims)}
    position = position or next((names[name] for name in _POSITION_NAMES if name in names), None)
    if position is None or not (chromosome or names.keys() & _CHROMOSOME_NAMES):
        raise InputError(
            "Regions need the chromosome and the position of each feature (--chromosome, "
            f"--position). The features have {listing(names.values())}; --features adds more."
        )
    tracks = {
        _bare(name): own for name, *own in _tracks(Windows(1, 1, position, chromosome), cohort)
    }
    members: dict[str, list[Array]] = {}
    for region in regions:
        features, places = tracks.get(_bare(region.chromosome), [np.zeros(0, int)] * 2)
        span = slice(*np.searchsorted(places, [region.start, region.end], "right"))
        members.setdefault(region.name, []).append(features[span])
    spanned = Counter(name for name, _ in {(one.name, _bare(one.chromosome)) for one in regions})
    if shared := sorted(name for name, count in spanned.items() if count > 1):
        warn(
            f"Regions that share a name are one set, and {listing(shared, 4)} lie on several "
            "chromosomes. If the names are no IDs, give --each-region, or remove their column."
        )
    found = [np.unique(np.concatenate(parts)) for parts in members.values()]
    if not any(map(len, found)):
        raise InputError(
            "No region holds a feature. They lie on "
            f"{listing(dict.fromkeys(r.chromosome for r in regions))}, "
            f"and the features on {listing(tracks)}, by {position!r}."
        )
    return list(members), found


def _bare(chromosome: str | None) -> str:
    return re.sub(r"^chr|\.0$|(?<=^m)t$|(?<=^chrm)t$", "", str(chromosome).lower())


def _positions(name: str, cohort: Cohort) -> Array:
    """Return each feature's position, as it was typed rather than as it was rounded in storage."""
    if name in cohort.feature_dims and name not in cohort.x.coords:
        return _steps(name, cohort)
    positions = cohort.coordinate(name, cohort.feature_dims, "position").ravel()
    if positions.dtype.kind not in "iuf":
        raise InputError(f"The position {name!r} must hold numbers.")
    if positions.dtype.kind == "f" and np.any(positions % 1 > 0):
        distinct, places = np.unique(positions, return_inverse=True)
        is_single = np.array_equal(distinct.astype(np.float32), distinct, equal_nan=True)
        typed = distinct.astype(np.float32).astype(str).astype(float) if is_single else distinct
        positions = typed.round(12 - int(np.log10(np.abs(typed[np.isfinite(typed)]).max())))[places]
    return positions


def _steps(dim: Hashable, cohort: Cohort) -> Array:
    """Return the place of each feature along one of the feature dims."""
    axis = cohort.feature_dims.index(dim)
    return np.unravel_index(np.arange(np.prod(cohort.feature_shape)), cohort.feature_shape)[axis]


def _dim_of_time(cohort: Cohort) -> Hashable:
    dims = [dim for dim in cohort.feature_dims if is_time(cohort.x[dim])]
    if len(dims) != 1:
        raise InputError(
            f"Say along which of the feature dims the windows slide, {listing(cohort.feature_dims)}"
            ", with position (--position)."
        )
    return dims[0]


def _tracks(windows: Windows, cohort: Cohort) -> Iterator[tuple[str | None, Array, Array]]:
    """Yield each chromosome's name, its features in order along it, and their positions."""
    dims, count = cohort.feature_dims, int(np.prod(cohort.feature_shape))
    usual = [
        name for name in coords_along(cohort.x, dims) if str(name).lower() in _CHROMOSOME_NAMES
    ]
    name = windows.chromosome or next(iter(usual), None)
    codes, labels = np.zeros(count, int), [None]
    if name is not None:
        codes, spellings = pd.factorize(cohort.coordinate(name, dims, "chromosome").ravel())
        same = pd.factorize(np.array(list(map(_bare, spellings)), object))[0]
        codes, labels = np.append(same, -1)[codes], spellings[np.unique(same, return_index=True)[1]]
    positions = None
    if windows.position is None and len(dims) > 1:
        positions = _steps(_dim_of_time(cohort), cohort)
    elif windows.position is not None:
        positions = _positions(windows.position, cohort)
        codes = np.where(np.isfinite(positions), codes, -1)
        later, earlier = positions[1:], positions[:-1]
        if name is None and len(dims) == 1 and np.any(later < earlier) and np.any(later > earlier):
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
        length = int(places[-1]) + 1
        starts = range(0, max(length - int(size), 0) + int(step), int(step))
        yield from ((start, min(start + size, length)) for start in starts)
        return
    # Only windows near a feature are tried, since positions can be sparse.
    latest = np.unique(np.floor(places / step)).astype(np.int64)
    following = min(0, int(latest[0]))
    for last in latest.tolist():
        for number in range(max(following, last + int(-size // step)), last + 2):
            yield _tidy(number * step), _tidy(number * step + size)
        following = last + 2


def _tidy(value: float) -> float:
    """Return a whole number as an integer, and 3 * 0.1 as 0.3, so that neighbours
    share their edge.
    """
    return int(value) if value == int(value) else float(f"{value:.14g}")
