"""From the results of all tests to a labelled Dataset."""

import itertools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.io.labels import plain
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Alternative, Options
from hdsign_dask.stats.results import RECORD, Method, Results, Status, blank
from hdsign_dask.version import __version__

MEANINGS = {
    "statistic": "weighted sign statistic W",
    "variance": "leave-two-out estimate of the variance of W",
    "z": "W over its standard error",
    "pvalue": "p-value to report",
    "pvalue_adjusted": "p-value adjusted for the number of tests",
    "pvalue_normal": "p-value from the normal limit",
    "pvalue_method": "how pvalue was obtained",
    "best_weight": "the weight whose statistic is shown",
    "n_samples": "samples used",
    "n_features": "features used",
    "n_constant": "features left out for having no spread",
    "n_listed": "distinct members of the set as given",
    "n_matched": "members of the set that are among the features",
    "effective_samples": "(sum k^2)^2 / sum k^4",
    "status": "ok, or why a number is missing",
    "mean_shift": "robust mean shift of the features, in the data's unit",
    "mean_shift_low": "lower end of the 95% interval of mean_shift",
    "mean_shift_high": "upper end of the 95% interval of mean_shift",
    "r_squared": "share of the weighted squared distance that the shift explains",
    "leading_up": "leading features that went up, the largest contribution first",
    "leading_down": "leading features that went down, the largest contribution first",
    "best_alternative": "the alternative whose statistic is shown",
    "comparison": "the groups compared, with their samples",
    "n_units": "units used",
    "n_background": "features that the set is measured against, its own among them",
    "leading_up_names": "leading_up by the names that the sets use",
    "leading_down_names": "leading_down by the names that the sets use",
}
_LEADING, _NAMES = ("leading_up", "leading_down"), ("leading_up_names", "leading_down_names")
_TEXT = (
    "pvalue_method",
    "best_weight",
    "status",
    *_LEADING,
    *_NAMES,
    "best_alternative",
    "comparison",
)


def _unasked(options: Options) -> dict[str, bool]:
    return {
        **dict.fromkeys(_LEADING + _NAMES, not options.leading),
        "best_alternative": options.alternative != "any",
        "comparison": not options.design.compares,
        "n_background": not options.competitive,
        "n_units": options.design.unit is None,
    }


def reserved(options: Options) -> set[str]:
    """Return the names that a dim of the data cannot keep."""
    return {
        "set",
        "weight",
        "adjustment",
        "adjusted_for",
        "top",
        "shift_unit",
        *["contrast"] * bool(options.contrasts),
        *(name for name in MEANINGS if not _unasked(options).get(name)),
    }


def variables(options: Options, screen: bool, has_names: bool = False) -> dict[str, np.dtype[Any]]:
    """Return the per-test variables of a result, in order, with their types."""
    absent = {
        "pvalue_adjusted": not screen,
        "best_weight": "adaptive" not in options.labels,
        "n_constant": not options.fits_scales,
        "n_listed": True,
        "n_matched": True,
        **_unasked(options),
        **dict.fromkeys(() if has_names else _NAMES, True),
    }
    return {name: _dtype(name) for name in MEANINGS if not absent.get(name)}


def _dtype(name: str) -> np.dtype[Any]:
    if name in _TEXT:
        return np.dtype(object)
    return np.dtype(int if name.startswith("n_") else float)


def spread(
    results: Results | None,
    tested: Array,
    shape: tuple[int, ...],
    options: Options,
    namer: Namer,
    names: Array | None = None,
) -> tuple[Array, dict[str, Array]]:
    """Return the records in a table of (slices, groups, sets, weights), and the leading features.

    ``tested`` is the place of each tested subset among the sets, and ``names`` are those by which
    the sets know the features.
    """
    table = blank(shape, Status.TOO_FEW_SAMPLES)  # A group without samples has no job.
    codes = np.zeros((*shape, options.leading), int)
    if results is not None:
        slices, groups, subsets = results.jobs.T
        table[slices, groups, tested[subsets]] = results.records
        for job, own in results.leading.items():
            codes[job.slice, job.group, tested[job.subset]] = own
    leading = _leading_labels(codes, namer.features, _LEADING) if options.leading else {}
    if leading and names is not None:
        leading |= _leading_labels(codes, names.take, _NAMES)
    return table, leading


def columns(table: Array, options: Options) -> dict[str, Array]:
    """Return each variable as an array of the table's shape, with words in the place of codes."""
    words = [method.name.lower() for method in Method]
    methods = np.array([words, [f"{word} (upper bound)" for word in words]], object)
    best = [
        np.array([weight.name for weight in members], object)[table["winner"][..., at]]
        for at, members in enumerate(options.members)
    ]
    return {name: table[name].copy() for name in MEANINGS if name in (RECORD.names or ())} | {
        "pvalue_method": methods[table["upper_bound"].astype(int), table["method"]],
        "status": np.array([status.name.lower() for status in Status], object)[table["status"]],
        "best_weight": np.where(np.isnan(table["statistic"]), "", np.stack(best, axis=-1)),
        "best_alternative": np.where(
            np.isnan(table["pvalue"]),
            "",
            np.array(get_args(Alternative), object)[table["alternative"]],
        ),
    }


def _leading_labels(
    codes: Array, name_all: Callable[[Array], Any], columns: tuple[str, str]
) -> dict[str, Array]:
    """Return the labels of the leading features, from `Top.codes` along the last axis."""
    labels = np.full(codes.shape, "", object)
    labels[codes != 0] = name_all(np.abs(codes[codes != 0]) - 1)
    found = {}
    for name, side in zip(columns, (codes > 0, codes < 0), strict=True):
        texts, ends = labels[side].tolist(), np.cumsum(side.sum(axis=-1)).tolist()
        joined = [";".join(texts[start:end]) for start, end in itertools.pairwise([0, *ends])]
        found[name] = np.array(joined, object).reshape(codes.shape[:-1])
    return found


@dataclass
class Frame:
    """The dims and labels of a result: kept dims, groups, contrast, set and weight."""

    sizes: dict[Hashable, int] = field(default_factory=dict)
    coords: dict[Hashable, xr.Variable] = field(default_factory=dict)

    @staticmethod
    def of(cohort: Cohort, groups: Groups, taken: set[str]) -> "Frame":
        """Return the frame of the kept dims and groups. A name that is ``taken`` gets an
        underscore.
        """

        def free(name: Hashable) -> Hashable:
            return f"{name}_" if name in taken else name

        frame = Frame({free(dim): cohort.x.sizes[dim] for dim in cohort.kept_dims})
        for name, coord in cohort.x.coords.items():
            if set(coord.dims) <= set(cohort.kept_dims):
                frame.coords[free(name)] = bare(coord.variable, [free(dim) for dim in coord.dims])
        for name, labels in groups.labels.items():
            frame.add(free(name), labels)
        return frame

    def add(self, dim: Hashable, labels: Any, more: Mapping[str, Array] | None = None) -> None:
        self.sizes[dim] = len(labels)
        for name, values in [(dim, labels), *(more or {}).items()]:
            self.coords[name] = xr.Variable([dim], plain(np.asarray(values)))

    def dataset(self, data: Mapping[str, Any], attrs: Mapping[str, Any]) -> xr.Dataset:
        """Return the labelled result.

        ``data`` holds arrays in the frame's shape, or (dim, values).
        """
        described = {
            name: (
                *(values if isinstance(values, tuple) else (tuple(self.sizes), values)),
                {"long_name": MEANINGS[name]},
            )
            for name in MEANINGS
            if (values := data.get(name)) is not None
        }
        return xr.Dataset(described, self.coords, attrs)


def bare(variable: xr.Variable, dims: Any = None) -> xr.Variable:
    """Return a variable without its store's encoding, which would cut labels and repack values."""
    data = variable.data if variable.chunks is not None else plain(variable.values)
    return xr.Variable(variable.dims if dims is None else dims, data, variable.attrs)


def attributes(
    cohort: Cohort, groups: Groups, design: Mapping[str, Any], options: Options, mu: float | Array
) -> dict[str, Any]:
    """Return the options, as the plain text and numbers that every format can hold."""
    centre = {"mu": mu if isinstance(mu, float) else "one value a feature"}
    return {
        "hdsign_version": __version__,
        "sample_dim": str(cohort.sample_dim),
        "feature_dim": ", ".join(map(str, cohort.feature_dims)),
        **({"by": ", ".join(map(str, groups.labels))} if groups.labels else {}),
        **({} if options.design.compares else centre),
        **design,
        "weight": ", ".join(options.labels),
        "scale": options.scale,
        "calibration": options.calibration,
        "n_resamples": options.n_resamples,
        "rng": options.seed if options.seed < 2**31 else str(options.seed),
        "nan_policy": options.nan_policy,
        "precision": options.precision,
        "alternative": options.alternative,
        **({"competitive": "true"} if options.competitive else {}),
    }
