"""Samples that belong together, such as those of a subject, and the coordinates they share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import VARYING, refuse_varying
from hdsign_dask.analysis.question.groups import categories
from hdsign_dask.errors import InputError, listing, unknown
from hdsign_dask.io.labels import SAMPLE_DIM, Dim, as_text, coordinate_name, plain
from hdsign_dask.io.spelling import check_spellings
from hdsign_dask.stats import Array


def sample_coordinates(x: xr.DataArray, role: str, names: list[str]) -> tuple[list[str], Dim]:
    """Return the coordinates' names as the data have them, without repeats, and their dim."""
    known = [str(key) for key, coord in x.coords.items() if coord.ndim == 1 and key not in x.dims]
    found = []
    for name in names:
        found.append(name if name in known else coordinate_name(str(name)))
        if found[-1] not in known:
            refuse_varying(x, found[-1])
            if not known:
                raise InputError(
                    f"{role} is {name!r}, but the data have no sample sheet (--samples)."
                )
            raise unknown(f"{role} column", name, known)
    dims = {x[name].dims[0] for name in found}
    if len(dims) != 1 or dims == {"feature"}:
        raise InputError(f"{role} takes coordinates on the samples, not {listing(names)}.")
    return list(dict.fromkeys(found)), dims.pop()


def differing_in(x: xr.DataArray, dim: Dim, samples: Array) -> list[str]:
    """Return the coordinates in which some samples differ, those with the fewest levels first.

    One that differs between nearly all samples, such as a file's name, tells nothing.
    """
    codes = {
        str(name): categories(plain(one.values))[0]
        for name, one in x.coords.items()
        if one.dims == (dim,) and name != dim
    }
    differing = [name for name, own in codes.items() if len(set(own[samples]) - {-1}) > 1]
    few = [name for name in differing if 2 * codes[name].max() < x.sizes[dim]]
    return sorted(few, key=lambda name: codes[name].max())


@dataclass(frozen=True)
class Units:
    dim: Dim
    name: str
    codes: Array
    """The number of each sample's unit, or -1 if the sample lacks a label."""
    labels: Array

    @staticmethod
    def of(x: xr.DataArray, names: list[str]) -> "Units":
        """Return a unit for each combination of the coordinates ``names`` that occurs."""
        each = [categories(plain(x[name].values)) for name in names]
        for name, (_, own) in zip(names, each, strict=True):
            check_spellings(name, own)
        codes, labels = each[0]
        if len(each) > 1:
            table = np.array([own for own, _ in each])
            given = table.min(axis=0) >= 0
            distinct, places = np.unique(table[:, given], axis=1, return_inverse=True)
            codes = np.full(len(codes), -1)
            codes[given] = places.ravel()
            if distinct.shape[1] == len(np.unique(distinct[0])):
                labels = labels[distinct[0]]
            else:
                parts = (map(as_text, own[at]) for (_, own), at in zip(each, distinct, strict=True))
                labels = np.array(list(map(" ".join, zip(*parts, strict=True))), object)
        if len(labels) == 0:
            raise InputError(f"No sample has a value of {listing(names)}.")
        return Units(x[names[0]].dims[0], names[0], codes, labels)

    def shared(self, x: xr.DataArray) -> tuple[dict[Hashable, Array], dict[Hashable, str]]:
        """Return each unit's value of the coordinates that are constant within units.

        For each of the other coordinates it also returns a unit that has two values.
        """
        who, constant, varying = self.codes, {}, {}
        for name, coord in x.coords.items():
            if coord.dims == (self.dim,) and name != self.dim:
                values = plain(coord.values)
                codes = categories(values)[0]
                chosen = np.zeros(len(self.labels), int)
                # Sheets often fill such a column on one of a subject's rows only.
                given = np.flatnonzero((who >= 0) & (codes >= 0))
                for rows in (np.flatnonzero(who >= 0), given):
                    chosen[who[rows]] = rows
                differing = given[codes[given] != codes[chosen[who[given]]]]
                if len(differing):
                    varying[name] = str(self.labels[who[differing[0]]])
                else:
                    constant[name] = values[chosen]
        return constant, varying

    def labelling(
        self, x: xr.DataArray, kept: Any = slice(None)
    ) -> tuple[dict[Hashable, Any], dict[str, Any]]:
        """Return the coordinates and attributes of an array with a row for each of the ``kept``
        units.
        """
        constant, varying = self.shared(x)
        coords: dict[Hashable, Any] = {
            name: coord.variable for name, coord in x.coords.items() if self.dim not in coord.dims
        }
        coords |= {
            name: (self.dim, values[kept], x[name].attrs) for name, values in constant.items()
        }
        coords[self.dim] = self.dim, self.labels[kept]
        earlier = {key: one for key, one in x.attrs.items() if str(key).startswith(VARYING)}
        notes = {f"{VARYING}{name}": one for name, one in varying.items()}
        return coords, earlier | notes | {SAMPLE_DIM: self.dim}

    def filled(self, x: xr.DataArray) -> xr.DataArray:
        """Return ``x`` with each coordinate that is constant within units filled in on all their
        samples.
        """
        placed = self.codes >= 0
        filled = {
            name: (
                self.dim,
                np.where(placed, values[self.codes], plain(x[name].values)),
                x[name].attrs,
            )
            for name, values in self.shared(x)[0].items()
        }
        return x.assign_coords(filled)
