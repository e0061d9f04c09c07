"""The ``.hdsign`` accessor of Datasets and DataArrays. It only forwards.

The functions are imported at the call, so that registering the accessor does not import Dask.
"""

import os
from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from hdsign_dask.stats.options import (
    Adjustment,
    Alternative,
    Calibration,
    Contrasts,
    Family,
    NanPolicy,
    Precision,
    RandomState,
    Scale,
)
from hdsign_dask.stats.weights import WeightLike


@xr.register_dataset_accessor("hdsign")
@xr.register_dataarray_accessor("hdsign")
class Accessor:
    """On a Dataset, ``var`` names the variable; it may be left out if only one is a matrix."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def test(
        self,
        var: str | None = None,
        *,
        mu: Any = 0.0,
        compare: Any = None,
        reference: Any = None,
        covariates: Any = None,
        categorical: str | Sequence[str] | None = None,
        continuous: str | Sequence[str] | None = None,
        contrasts: Contrasts | None = None,
        unit: Any = None,
        alternative: Alternative = "dense",
        leading: int = 0,
        weight: WeightLike | Sequence[WeightLike] = "optimal",
        scale: Scale = "none",
        feature_weights: Any = None,
        calibration: Calibration = "auto",
        n_resamples: int = 9999,
        rng: RandomState = 0,
        precision: Precision = "double",
        nan_policy: NanPolicy = "raise",
        sample_dim: Hashable | None = None,
        feature_dim: Hashable | Sequence[Hashable] | None = None,
        by: Any = None,
        memory: str | int | None = None,
        compute: bool = True,
        scratch: str | os.PathLike[str] | None = None,
    ) -> xr.Dataset:
        """See `hdsign_dask.sign_test`."""
        from hdsign_dask.analysis.sign_test import sign_test

        return sign_test(
            self._matrix(var),
            mu=mu,
            compare=compare,
            reference=reference,
            covariates=covariates,
            categorical=categorical,
            continuous=continuous,
            contrasts=contrasts,
            unit=unit,
            alternative=alternative,
            leading=leading,
            weight=weight,
            scale=scale,
            feature_weights=feature_weights,
            calibration=calibration,
            n_resamples=n_resamples,
            rng=rng,
            precision=precision,
            nan_policy=nan_policy,
            sample_dim=sample_dim,
            feature_dim=feature_dim,
            by=by,
            memory=memory,
            compute=compute,
            scratch=scratch,
        )

    def screen(
        self,
        *inputs: Any,
        var: str | None = None,
        sets: Any = None,
        adjust: Adjustment = "bh",
        adjust_over: Family = "set",
        min_size: int = 5,
        max_size: int | None = None,
        ignore_case: bool = False,
        match_on: str | None = None,
        ignore_version: bool = False,
        competitive: bool = False,
        mu: Any = 0.0,
        compare: Any = None,
        reference: Any = None,
        covariates: Any = None,
        categorical: str | Sequence[str] | None = None,
        continuous: str | Sequence[str] | None = None,
        contrasts: Contrasts | None = None,
        unit: Any = None,
        alternative: Alternative = "dense",
        leading: int = 0,
        weight: WeightLike | Sequence[WeightLike] = "optimal",
        scale: Scale = "none",
        feature_weights: Any = None,
        calibration: Calibration = "auto",
        n_resamples: int = 9999,
        rng: RandomState = 0,
        precision: Precision = "double",
        nan_policy: NanPolicy = "raise",
        sample_dim: Hashable | None = None,
        feature_dim: Hashable | Sequence[Hashable] | None = None,
        by: Any = None,
        memory: str | int | None = None,
        compute: bool = True,
        scratch: str | os.PathLike[str] | None = None,
    ) -> xr.Dataset:
        """See `hdsign_dask.screen`. By position, give ``(sets)`` or ``(var, sets)``."""
        from hdsign_dask.analysis.screen import screen

        given = [*([] if var is None else [var]), *inputs, *([] if sets is None else [sets])]
        if len(given) not in (1, 2):
            raise TypeError("screen takes the sets, and on a Dataset the variable before them")
        return screen(
            self._matrix(given[0] if len(given) == 2 else None),
            given[-1],
            adjust=adjust,
            adjust_over=adjust_over,
            min_size=min_size,
            max_size=max_size,
            ignore_case=ignore_case,
            match_on=match_on,
            ignore_version=ignore_version,
            competitive=competitive,
            mu=mu,
            compare=compare,
            reference=reference,
            covariates=covariates,
            categorical=categorical,
            continuous=continuous,
            contrasts=contrasts,
            unit=unit,
            alternative=alternative,
            leading=leading,
            weight=weight,
            scale=scale,
            feature_weights=feature_weights,
            calibration=calibration,
            n_resamples=n_resamples,
            rng=rng,
            precision=precision,
            nan_policy=nan_policy,
            sample_dim=sample_dim,
            feature_dim=feature_dim,
            by=by,
            memory=memory,
            compute=compute,
            scratch=scratch,
        )

    def _matrix(self, var: str | None) -> xr.DataArray:
        from hdsign_dask.io.store.cohort import pick_variable

        return pick_variable(self._data, var)
