"""From the cohort as it was read to the one that is tested: one line of steps.

select → sum → normalise counts, or transform → average → pair
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis.preparation.cells import Cells
from hdsign_dask.analysis.preparation.normalizing import normalized
from hdsign_dask.analysis.preparation.pairing import paired_differences
from hdsign_dask.analysis.preparation.pooling import average_samples, summed
from hdsign_dask.analysis.preparation.transforming import transform
from hdsign_dask.analysis.preparation.units import Units, differing_in, sample_coordinates
from hdsign_dask.analysis.question.selecting import find, find_label, select, selectable
from hdsign_dask.engine.runtime.resources import Resources
from hdsign_dask.errors import InputError, warn
from hdsign_dask.io.labels import find_dims, plain

_OF_REPLICATES = re.compile(
    "rep|lane|run|batch|plate|well|chip|slide|array|tech|trial|cell|n_summed", re.I
)


@dataclass(frozen=True)
class Preparation:
    sel: Mapping[str, Any] = field(default_factory=dict)
    sum: Sequence[str] = ()
    counts: Mapping[str, Any] | None = None
    """The options of `normalize_counts`."""
    transform: Mapping[str, Any] | None = None
    """The options of `transform`."""
    average: Sequence[str] = ()
    pairing: Mapping[str, Any] | None = None
    """The options of `paired_differences`."""
    by: Sequence[str] = ()
    memory: str | None = None

    def of(self, x: xr.DataArray, cells: Cells | None = None) -> xr.DataArray:
        """Return the cohort to test. With ``cells``, ``x`` is their labels."""
        x, later = (select(x, self.sel), {}) if self.pairing is None else self._before_pairing(x)
        # Samples of other visits or groups are never replicates.
        design = [self.pairing["subject"], self.pairing["visit"]] if self.pairing else []
        if self.sum:
            x = summed(x, [*self.sum, *design, *self.by], cells)
            x = x.compute() if x.nbytes <= Resources.find(self.memory).memory / 8 else x
        if self.counts is not None:
            by, averaged = self._by_in(x) or (), bool(self.average) and not self.sum
            (dim, *_) = find_dims(x, self.counts.get("sample_dim"), self.counts.get("feature_dim"))[
                1
            ]
            if dim not in x.coords:  # Features keep their numbers when others are dropped.
                x = x.assign_coords({dim: np.arange(x.sizes[dim])})
            x = normalized(x, **self.counts, memory=self.memory, by=by, averaged=averaged)
        if self.transform is not None:
            x = transform(x, **self.transform)
        if self.average and self.pairing is not None:
            _check_replicates(x, [*self.average, *design, *self.by])
        if self.average:
            x = average_samples(x, over=[*self.average, *design, *self.by])
        if self.pairing is not None:
            x = paired_differences(x, **self.pairing, by=self._by_in(x))
        return select(x, later)

    def _by_in(self, x: xr.DataArray) -> list[str] | None:
        """Return the names under which the data have the coordinates of ``by``, if they do."""
        try:
            return sample_coordinates(x, "by", list(self.by))[0] if self.by else None
        except InputError:
            return None

    def _before_pairing(self, x: xr.DataArray) -> tuple[xr.DataArray, dict[str, Any]]:
        """Return the data with what can be selected before pairing, and the rest of the selection.

        That rest is visits, and subjects as labels of the samples.
        """
        assert self.pairing is not None
        (subject,), dim = sample_coordinates(x, "subject", [self.pairing["subject"]])
        (visit,), _ = sample_coordinates(x, "visit", [self.pairing["visit"]])
        later = {}
        if self.sel:
            filled = Units.of(x, [subject]).filled(x.drop_vars(visit))
            x = filled.assign_coords({visit: x[visit].variable})
        for given, wanted in self.sel.items():
            name = selectable(x, given)
            if name == visit:
                visits, later[given] = plain(x[visit].values), wanted
                baseline = find_label(visits, self.pairing["baseline"])
                if len(baseline):  # Else the pairing words the error, with all the visits.
                    x = x.isel({dim: np.union1d(find(visits, wanted, name)[0], baseline)})
            elif name == dim and _names_some(x[subject], wanted):
                x = select(x, {subject: wanted})
            else:
                x = select(x, {name: wanted})
        return x, later


def _check_replicates(x: xr.DataArray, over: list[str]) -> None:
    """Warn if what is averaged within a subject's visit may be different subjects."""
    units = Units.of(x, sample_coordinates(x, "average", over)[0])
    largest = units.codes == np.bincount(units.codes[units.codes >= 0]).argmax()
    for name in differing_in(x, units.dim, largest):
        if not _OF_REPLICATES.search(name):
            warn(
                f"The samples that are averaged differ in {name!r}. If subjects are numbered "
                f"within each {name!r}, they are different subjects, and need IDs of their own."
            )
            return


def _names_some(coord: xr.DataArray, wanted: Any) -> bool:
    try:
        return len(find(plain(coord.values), wanted, "")[0]) > 0
    except InputError:
        return False
