"""A table that describes the features, joined to them by ID."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.labels import as_text, find_dims, plain, without_version
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.text.sample_sheet import Sheet, as_coordinates
from hdsign_dask.stats import Array


class FeatureTable(Sheet):
    """A table that describes features. It may lack some, and may have several rows for one."""

    role = "feature"

    def coordinates(self, labels: Array) -> dict[str, Array]:
        wanted = pd.Series(labels).map(as_text).astype(object)
        self.turn_to(wanted.to_numpy())
        bare = {name: without_version(pd.Series(t, dtype=object)) for name, t in self.texts.items()}
        counts = {name: without_version(wanted).isin(one).sum() for name, one in bare.items()}
        if max(counts.values()) > 2 * max(self.counts(wanted.to_numpy()).values()):
            column = max(counts, key=counts.__getitem__)
            warn(f"Joined {self.name} to the features by their IDs without the versions.")
            ids, wanted = bare[column], without_version(wanted)
        else:
            column = self.id_of(wanted.to_numpy())
            ids = pd.Series(self.texts[column], dtype=object)
        if (lacking := ~wanted.isin(ids)).mean() > 0.5:
            warn(
                f"{self.name} has no row for {lacking.sum():,} of {len(wanted):,} features, such "
                f"as {listing(labels[lacking.to_numpy()][:3])}."
            )
        used = np.flatnonzero(ids.isin(wanted))
        return as_coordinates(
            {
                name: _joined(pd.Series(self.column(name, used), ids.to_numpy()[used]), wanted)
                for name in self.texts
                if name != column
            }
        )


def _joined(values: "pd.Series[Any]", wanted: "pd.Series[Any]") -> Array:
    """Return a value for each wanted feature. If its rows differ, it gets all, with /// between."""
    text = values.dtype.kind not in "iuf"
    pairs = values[values.notna() & (values != "")].rename("value").reset_index().drop_duplicates()
    values = pairs.set_index("index")["value"]
    if not values.index.is_unique:
        several, values, text = values.index.duplicated(keep=False), values.map(as_text), True
        values = pd.concat([values[~several], values[several].groupby(level=0).agg(" /// ".join)])
    found = values.reindex(wanted.to_numpy())
    return np.asarray(found.fillna("").to_numpy(object) if text else found)


def attach_features(x: xr.DataArray, table: FeatureTable, reading: Reading) -> xr.DataArray:
    """Put the table's columns on the features of an array that is tested where it is."""
    dim, *others = find_dims(x, reading.sample_dim, reading.feature_dim)[1]
    if others:
        raise InputError(
            f"A table of features needs one feature dim, not {listing([dim, *others])}."
        )
    coords = table.coordinates(plain(x[dim].values))
    taken = {name for name in (*x.coords, *x.dims) if name == dim or x[name].dims != (dim,)}
    return x.assign_coords(
        {f"feature_{name}" if name in taken else name: (dim, one) for name, one in coords.items()}
    )
