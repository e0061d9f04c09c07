"""Tell a file's format from its first bytes, since names mislead."""

import zipfile
from pathlib import Path

from hdsign_dask.errors import InputError
from hdsign_dask.io.files.locations import METADATA, Location, is_url, local_path, zip_root

_MAGIC = {b"PAR1": "parquet", b"\x93NUMPY": "npy", b"CDF\x01": "netcdf", b"CDF\x02": "netcdf"}


def detect_format(location: Location) -> str:
    """``zarr``, ``anndata``, ``netcdf``, ``parquet``, ``npy``, ``xlsx`` or ``text``."""
    if is_url(location):
        return "zarr"
    path = local_path(location)
    if path.is_dir():
        if not any((path / name).exists() for name in METADATA):
            raise InputError(f"{location} is a folder, but not a Zarr store: it has no metadata.")
        return "anndata" if (path / "obs").is_dir() and (path / "var").is_dir() else "zarr"
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise InputError(f"Cannot read {location}: {error.strerror}.") from error
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{location} is an old or a locked Excel file. Save it as xlsx or CSV.")
    if start.startswith(b"\x89HDF"):
        return "anndata" if path.suffix.lower() == ".h5ad" else "netcdf"
    if start.startswith(b"PK\x03\x04"):
        return _in_zip(path)
    return next((name for magic, name in _MAGIC.items() if start.startswith(magic)), "text")


def _in_zip(path: Path) -> str:
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is a zip or xlsx file that was cut short.")
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return "xlsx"
    if zip_root(path) is None:
        raise InputError(f"{path} is a zip file that holds no Zarr store or workbook. Unpack it.")
    return "zarr"
