"""Logarithms of intensities, of fractions and of compositions."""

import math
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, get_args

import numpy as np
import xarray as xr

from hdsign_dask.analysis.cohort import as_labelled, in_strips, place_on
from hdsign_dask.errors import InputError, one_of
from hdsign_dask.io.labels import Dim, Dims, find_dims
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Transform


def transform(
    x: Any,
    kind: Transform,
    *,
    pseudocount: float = 0.0,
    sample_dim: Dim | None = None,
    feature_dim: Dims | None = None,
) -> xr.DataArray:
    """Return the values on a logarithmic scale, without reading the matrix.

    A missing value stays missing. A value that has no logarithm, such as 0, is an error when it is
    read: give a ``pseudocount`` if zeros are real, and make them missing if they are not.

    Parameters
    ----------
    x : array, DataFrame, DataArray, AnnData or path
    kind : {"log2", "logit", "clr"}
        With c for the pseudocount, ``"log2"`` is log2(x + c), for intensities and TPM. ``"logit"``
        is ln((x + c) / (1 - x + c)), for fractions such as those of methylation. ``"clr"`` is
        ln(x + c) less its mean over the sample's features, for compositions.
    pseudocount : float
        What to add first, in the unit of the values.
    sample_dim, feature_dim : str
        As in `sign_test`. Only ``"clr"`` needs to know them.

    Returns
    -------
    xarray.DataArray
        Lazy, in float64.

    Examples
    --------
    >>> transform([[1, 3, 7], [0, 15, 1]], "log2", pseudocount=1).values.tolist()
    [[1.0, 2.0, 3.0], [0.0, 4.0, 1.0]]
    """
    check_transform(kind, pseudocount)
    x = as_labelled(x)
    if x.dtype.kind not in "biuf" or x.ndim == 0:
        raise InputError(f"The data have dtype {x.dtype}; logarithms need an array of numbers.")
    features = find_dims(x, sample_dim, feature_dim)[1] if kind == "clr" else ()
    x = in_strips(x, sample_dim if sample_dim in x.dims else x.dims[0])
    labels = {dim: x.coords[dim].variable if dim in x.coords else None for dim in x.dims}
    data = x.data.map_blocks(
        _Logarithms(kind, float(pseudocount), labels),
        meta=np.empty((0,) * x.ndim),
        name=f"{kind}-{uuid.uuid4().hex}",
    )
    if features:
        axes = tuple(x.get_axis_num(features))
        seen = (~np.isnan(data)).sum(axes, keepdims=True)
        data = data - np.nansum(data, axes, keepdims=True) / np.maximum(seen, 1)
    attrs = {name: one for name, one in x.attrs.items() if name != "units"}
    return xr.DataArray(data, x.coords, x.dims, x.name, attrs)


def check_transform(kind: str, pseudocount: Any) -> None:
    one_of("transform", kind, get_args(Transform))
    is_number = isinstance(pseudocount, Real) and not isinstance(pseudocount, bool)
    if not (is_number and 0 <= pseudocount < math.inf):
        raise InputError(f"pseudocount must be a number that is not negative, not {pseudocount!r}.")


@dataclass(frozen=True)
class _Logarithms:
    """Takes the logarithms of a block, and names a value that has none by its labels."""

    kind: str
    pseudocount: float
    labels: Mapping[Hashable, xr.Variable | None]

    def __call__(self, block: Array, block_info: Any = None) -> Array:
        given = np.ma.filled(block.astype(np.float64), np.nan)
        with np.errstate(all="ignore"):
            values = given + self.pseudocount
            if self.kind == "logit":
                values /= 1 - given + self.pseudocount
            values = (np.log2 if self.kind == "log2" else np.log)(values, out=values)
        bad = ~(np.isfinite(values) | np.isnan(given))
        if self.kind != "log2":
            bad |= (given < 0) | (given > (1 if self.kind == "logit" else np.inf))
        if bad.any():
            at = np.unravel_index(np.argmax(bad), bad.shape)
            corner = [start for start, _ in block_info[0]["array-location"]]
            places = zip(self.labels.items(), np.add(corner, at).tolist(), strict=True)
            where = ", ".join(place_on(dim, labels, one) for (dim, labels), one in places)
            raise InputError(f"The value at {where} is {given[at]:g}, {self._cause(given[at])}")
        return values

    def _cause(self, value: float) -> str:
        as_missing = f"make it one (--na-values={value:g}, or na_values of import_cohort)"
        if value == 0 or (value == 1 and self.kind == "logit"):
            return (
                f"which has no {self.kind}. If it is real, add a small number first (pseudocount, "
                f"or --pseudocount). If it stands for a missing value, {as_missing}."
            )
        if self.kind == "logit" and 1 < value <= 100:
            advice = "Divide percentages by 100, and use 'log2' for intensities"
        else:
            advice = "If the values are logarithms or differences already, leave out the transform"
        domain = "from 0 to 1" if self.kind == "logit" else "that are positive and finite"
        return (
            f"and transform {self.kind!r} takes values {domain}. {advice}. If it stands for a "
            f"missing value, {as_missing}."
        )
