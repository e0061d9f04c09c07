"""Open a Zarr store as a lazy, labelled array."""

import uuid
import warnings
from typing import Any

import xarray as xr
import zarr
from zarr.abc.store import Store

from hdsign_dask.engine.blocks.stored_array import StoredArray, zarr_edges
from hdsign_dask.errors import InputError, RunError, listing, unknown, without_secrets
from hdsign_dask.io.conventions import decoded, within_valid_range
from hdsign_dask.io.files.locations import Location, find_store
from hdsign_dask.io.labels import plain
from hdsign_dask.io.store.lost_chunks import WholeStore

FORMAT_KEY = "hdsign_cohort_format"
FORMAT_VERSION = 1
IDENTITY_KEY = "hdsign_write"
NAME_KEY = "hdsign_name"
"""The attribute that holds a coordinate's own name, where its array is stored under another."""

# An index of more labels than this would not fit beside the work; they are read when needed.
_MOST_LABELS_INDEXED = 20_000_000
FEW_LABELS = 100_000
"""The most labels to load for an array that the user never sees, so that no test waits for them."""


def open_cohort(
    path_or_url: Location | Store,
    var: str | None = None,
    *,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open a Zarr store, of format 2 or 3, without reading the matrix.

    Unlike `xarray.open_zarr`, this keeps the zeros of a format 2 store whose fill value is 0,
    ignores stale consolidated metadata, opens bare arrays (rows are samples), and names a chunk
    that is broken, or lost from a store that this package wrote.

    Parameters
    ----------
    path_or_url : path, URL or zarr Store
        A folder, a zip file or an fsspec URL.
    var : str
        The variable to open, where several are matrices.
    storage_options : dict
        For fsspec, such as credentials or an endpoint.

    Returns
    -------
    xarray.DataArray
        Backed by Dask.

    Examples
    --------
    >>> import tempfile, hdsign_dask as hd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     store = hd.simulate(f"{folder}/cohort.zarr", n_samples=10, n_features=200)
    ...     dict(open_cohort(store).sizes)
    {'sample': 10, 'feature': 200}
    """
    return open_store(path_or_url, var, storage_options, _MOST_LABELS_INDEXED)


def open_store(
    location: Location | Store,
    var: str | None = None,
    storage_options: dict[str, Any] | None = None,
    most_labels: int = _MOST_LABELS_INDEXED,
) -> xr.DataArray:
    """Return what `open_cohort` does, with the labels of longer dims left on disk until needed."""
    store, path = find_store(location, storage_options)
    try:
        x, array, values = _open_variable(store, path, var, location)
        for dim in x.dims:
            if dim in x.coords and x.sizes[dim] <= most_labels:
                x = _indexed(x, dim)
    except (InputError, RunError):
        raise
    except Exception as error:
        if getattr(store, "denied", False):
            raise InputError(
                f"Cannot open {store}: it is not there, or access is denied."
            ) from error
        raise InputError(f"Cannot open {location} as a Zarr store: {error}") from error
    if x.dtype.kind not in "biuf" or x.ndim == 0:
        return x
    title = without_secrets(str(location) if x.name is None else f"{x.name!r} in {location}")
    stored = StoredArray(values, zarr_edges(array), uuid.uuid4().hex, title, list(map(str, x.dims)))
    if isinstance(array.store, WholeStore):
        stored.confirm = array.store.confirm
    x = within_valid_range(x.copy(deep=False, data=stored.as_dask())).drop_encoding()
    x.attrs.pop(FORMAT_KEY, None)
    return x


def pick_variable(data: xr.Dataset | xr.DataArray, var: str | None) -> xr.DataArray:
    """Return the named variable, or the only one that is a matrix."""
    if isinstance(data, xr.DataArray):
        if var is not None and var != data.name:
            raise InputError(f"There is a single array here, and no variable {var!r} to pick.")
        return data
    return data[_choose({str(name): one.ndim for name, one in data.data_vars.items()}, var)]


def _choose(ndims: dict[str, int], var: str | None) -> str:
    ndims = dict(sorted(ndims.items()))
    if var is not None:
        if var not in ndims:
            raise unknown("variable", var, ndims)
        return var
    matrices = [name for name, ndim in ndims.items() if ndim >= 2]
    if len(matrices) > 1:
        raise InputError(f"Say which variable to use (var, --var): {listing(matrices, 20)}.")
    if not matrices:
        raise InputError(f"No variable is a matrix. The variables are {listing(ndims, 20)}.")
    return matrices[0]


def _open_variable(
    store: Store, path: str, var: str | None, location: object
) -> tuple[xr.DataArray, Any, Any]:
    """Return the variable, its Zarr array, and what to read its values from."""
    node = _open_node(store, path)
    if var is None and isinstance(node, zarr.Group) and _is_anndata(node):
        raise InputError(
            f"{location} is AnnData, whose labels lie apart from its matrix. Read it with anndata "
            "and give the object, or import it (import_cohort, or `hdsign import`)."
        )
    if _check_format(node.attrs.get(FORMAT_KEY), location):
        store = WholeStore(store)
        node = _open_node(store, path)  # Its first look.
    with warnings.catch_warnings():
        # Labels come through the wrapped store, for which zarrs hands over to Zarr's own codecs.
        warnings.filterwarnings("ignore", "Array is unsupported by ZarrsCodecPipeline")
        if isinstance(node, zarr.Array):
            array = zarr.open_array(store, path=path, mode="r")
            x = pick_variable(_from_bare(array), var)
        else:
            x, array = _from_group(store, path, node, var)
    direct = store.direct(array.path) if isinstance(store, WholeStore) and array.path else None
    return x, array, direct or x.variable


def _is_anndata(group: zarr.Group) -> bool:
    if group.attrs:
        return group.attrs.get("encoding-type") == "anndata"
    # Its old versions left no mark at the top.
    return all(isinstance(group.get(name), zarr.Group) for name in ("obs", "var"))


def _open_node(store: Store, path: str) -> "zarr.Group | zarr.Array[Any]":
    try:
        return zarr.open_group(store, path=path, mode="r", use_consolidated=False)
    except (FileNotFoundError, ValueError):
        return zarr.open_array(store, path=path, mode="r")


def _check_format(version: object, location: object) -> bool:
    """Return whether this package wrote the store."""
    if version is not None and version != FORMAT_VERSION:
        raise InputError(
            f"{location} has cohort format {version}, and this release reads format "
            f"{FORMAT_VERSION}. Upgrade hdsign-dask."
        )
    return version is not None


def _from_group(store: Store, path: str, group: Any, var: str | None) -> tuple[xr.DataArray, Any]:
    if var is not None and "/" in var.strip("/"):
        inner, _, var = var.strip("/").rpartition("/")
        path, group = f"{path}/{inner}".strip("/"), group[inner]
    arrays = _listed(group)
    if not arrays:
        inside = listing(name for name, _ in group.groups())
        raise InputError(
            f"The store has no arrays at its top. Its groups are {inside}; use var='group/name'."
        )
    nameless = [name for name, array in arrays.items() if _dims(array) is None]
    labelled_matrix = any(array.ndim > 1 and _dims(array) for array in arrays.values())
    if var in nameless or (nameless and not labelled_matrix):
        name = _choose({name: array.ndim for name, array in arrays.items()}, var)
        array = zarr.open_array(store, path=f"{path}/{name}", mode="r")
        return _from_bare(array).rename(name), array
    raw = xr.open_zarr(
        store,
        group=path or None,
        chunks=None,
        decode_cf=False,
        consolidated=False,
        drop_variables=nameless,
        create_default_indexes=False,
    )
    for name, variable in raw.variables.items():
        _keep_zeros(variable.attrs, arrays[str(name)])
    x = pick_variable(decoded(raw), var)
    own = {name: c.attrs.pop(NAME_KEY) for name, c in x.coords.items() if NAME_KEY in c.attrs}
    return x.rename(own), arrays[str(x.name)]


def _listed(group: zarr.Group) -> dict[str, Any]:
    try:
        with warnings.catch_warnings():  # Such as an index page.
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            return dict(sorted(group.arrays()))
    except (OSError, NotImplementedError):
        return {}


def _dims(array: Any) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if names and all(names):
        return tuple(names)
    return None if array.ndim else ()


def _keep_zeros(attrs: dict[Any, Any], array: "zarr.Array[Any]") -> None:
    """Keep the zeros of a Zarr format 2 array from being read as missing values.

    That format cannot tell its default fill of 0 from a code for a missing value. Only a packed
    array, whose stored 0 is no round value, is likely to mean the code.
    """
    if (
        array.metadata.zarr_format == 2
        and "_FillValue" not in array.attrs
        and not attrs.get("_FillValue", True)
        and not {"scale_factor", "add_offset"} & set(attrs)
    ):
        del attrs["_FillValue"]


def _from_bare(array: Any) -> xr.DataArray:
    default = ("sample", "feature") if array.ndim == 2 else [f"dim_{i}" for i in range(array.ndim)]
    attrs = {name: value for name, value in array.attrs.items() if name != "_ARRAY_DIMENSIONS"}
    # A fill of 0 or 1 is that of zarr.zeros or zarr.ones, and no code.
    if array.metadata.zarr_format == 2 and array.fill_value not in (None, 0, 1):
        attrs.setdefault("_FillValue", array.fill_value)
    elif isinstance(attrs.get("_FillValue"), str):
        coder = xr.backends.zarr.FillValueCoder
        attrs["_FillValue"] = coder.decode(attrs["_FillValue"], array.dtype)
    lazy = xr.core.indexing.LazilyIndexedArray(xr.backends.zarr.ZarrArrayWrapper(array))
    raw = xr.Dataset({"values": xr.Variable(_dims(array) or default, lazy, attrs)})
    return decoded(raw)["values"].rename(None)


def _indexed(x: xr.DataArray, dim: Any) -> xr.DataArray:
    return x.assign_coords({dim: (dim, plain(x[dim].values), x[dim].attrs)})
