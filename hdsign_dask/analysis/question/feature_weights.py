"""Weights of the features: given, or the areas of a grid's cells."""

from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.alignment import along_features
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.geography import coordinates_of
from hdsign_dask.io.labels import coords_along
from hdsign_dask.stats import Array


class FeatureWeights(NamedTuple):
    name: str
    values: Array

    @staticmethod
    def of(given: Any, cohort: Cohort) -> "FeatureWeights | None":
        if given is None:
            return None
        name = given if isinstance(given, str) else "one value a feature"
        if not isinstance(given, str):
            values = along_features(given, cohort, "feature_weights")
        elif given == "cos_lat" and given not in cohort.x.coords:
            values = np.cos(_latitudes(cohort)).clip(0)
        else:
            values = cohort.coordinate(given, cohort.feature_dims, "feature_weights (or cos_lat)")
        if values.dtype.kind not in "biuf":
            raise InputError(f"feature_weights must be numbers, and {name!r} is not.")
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            at = int(np.argmax(bad))
            raise InputError(
                f"feature_weights is {values.flat[at]} at {Namer(cohort)(None, None, at)}; it must "
                "be finite and not negative."
            )
        if not values.any():
            raise InputError("feature_weights are all 0, which leaves nothing to test.")
        return FeatureWeights(name, np.ascontiguousarray(values, np.float64))


def _latitudes(cohort: Cohort) -> Array:
    """Return the features' latitudes in radians."""
    dims = cohort.feature_dims
    own = coords_along(cohort.x, dims)
    found = coordinates_of("latitude", own)
    if len(found) != 1:
        raise InputError(
            f"feature_weights 'cos_lat' needs one latitude on the features, and found "
            f"{listing(found)} among {listing(own)}. Name one 'lat', or give the weights."
        )
    values = cohort.coordinate(found[0], dims, "cos_lat")
    unit = str(own[found[0]].attrs.get("units", "")).lower()
    if values.dtype.kind not in "iuf" or not np.all(np.abs(values) <= 90.001):
        raise InputError(f"The latitude {found[0]!r} must be numbers from -90 to 90.")
    if not unit and 0 < np.abs(values).max() < 1.571:
        warn(f"The latitude {found[0]!r} is taken as degrees. If not, give it the units 'radians'.")
    return values.astype(float) if unit.startswith("rad") else np.radians(values.astype(float))
