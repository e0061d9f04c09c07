"""Tell a file's format from its first bytes, since names mislead."""

import bz2
import gzip
import importlib.util
import lzma
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from hdsign_dask.errors import InputError, listing
from hdsign_dask.io.files.locations import Location, is_url, local_path
from hdsign_dask.io.files.remote import METADATA, root_among

_READ = {b"PAR1": "parquet", b"\x93NUMPY": "npy", b"CDF[\x01\x02]": "netcdf", b"\x89HDF": "hdf5"}
_PACKED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY&SY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_TO_CSV = "and save the table as CSV or Parquet"
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": ("an old or a locked Excel file", "Save it as xlsx or CSV"),
    b"CDF\x05": ("NetCDF in the format CDF-5", "Convert it with `nccopy -k nc4`"),
    b"\x0e\x03\x13\x01": ("an HDF4 file", "Convert it with `h4tonccf`"),
    b"GRIB...[\x01\x02]": ("a GRIB file", "Convert it with `cdo -f nc4 copy`"),
    b"%%MatrixMarket": (
        "a Matrix Market file, which has no labels",
        "Read it with scanpy.read_10x_mtx or scipy.io.mmread, and save it as h5ad",
    ),
    rb"\d+[ \t]+\d+[ \t]+1\s*?\n# ?\w|#numeric\s": (
        "a CLS file, whose classes have no sample IDs",
        "Write a sample sheet with a column of IDs and one of classes",
    ),
    b"(RD[AX][23]\n)?X\n\0\0\0": ("a data file of R", f"Load it in R, {_TO_CSV}"),
    b"MATLAB [57]": ("a MATLAB file", f"Load it in MATLAB or SciPy, {_TO_CSV}"),
    rb"<stata_dta>|\$FL[23]@|\0{12}\xc2\xea\x81": (
        "a file of Stata, SPSS or SAS",
        f"Read it with pandas, {_TO_CSV}",
    ),
    b"ARROW1\0|FEA1\0": ("a Feather file", f"Read it with pandas, {_TO_CSV}"),
    b"\x80[\x02-\x05]": ("a Python pickle", f"Load it if you trust it, {_TO_CSV}"),
    b"##fileformat=VCF": ("a VCF file", "Make a table of dosages with `plink2 --export Av`"),
    rb"\^(DATABASE|SERIES) =": ("a SOFT file of GEO", "Download the series matrix instead"),
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": ("an archive", "Unpack it"),
}


def detect_format(location: Location) -> str:
    """Return ``zarr``, ``anndata``, ``netcdf``, ``parquet``, ``npy``, ``xlsx`` or ``text``."""
    if is_url(location):
        return "zarr"
    path = local_path(location)
    if path.is_dir():
        if not any((path / name).exists() for name in METADATA):
            raise InputError(f"{location} is a folder, but not a Zarr store: it has no metadata.")
        return "anndata" if (path / "obs").is_dir() and (path / "var").is_dir() else "zarr"
    try:
        with path.open("rb") as file:
            start, inside = file.read(512), b""
            with suppress(EOFError, OSError, zlib.error, lzma.LZMAError):  # The reader words it.
                inside = b"" if (packed := unpacked(file)) is file else packed.read(512)
    except OSError as error:
        raise InputError(f"Cannot read {location}: {error.strerror}.") from error
    if other := _by_start(_NOT_READ, inside or start):
        raise InputError(f"{location} is {other[0]}. {other[1]}.")
    if name := _by_start(_READ, inside):
        raise InputError(f"{location} is a packed {name} file. Unpack it.")
    if start.startswith(b"PK\x03\x04"):
        return _in_zip(path)
    name = _by_start(_READ, start) or "text"
    return _in_hdf5(path) if name == "hdf5" else name


def unpacked(file: IO[bytes]) -> Any:
    """Return a stream of the file's bytes from its start, decompressed if they are compressed."""
    file.seek(0)
    unpack = _by_start(_PACKED, file.read(10))
    file.seek(0)
    return unpack(file) if unpack else file


def _by_start(table: dict[bytes, Any], start: bytes) -> Any:
    return next((one for magic, one in table.items() if re.match(magic, start, re.DOTALL)), None)


def _in_zip(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise InputError(f"{path} is a zip or xlsx file that was cut short or damaged.") from error
    if "xl/workbook.xml" in names:
        return "xlsx"
    if "content.xml" in names:
        raise InputError(f"{path} is an OpenDocument file. Save it as xlsx or CSV.")
    if (root := root_among(names)) is None:
        raise InputError(f"{path} is a zip file that holds no Zarr store or workbook. Unpack it.")
    folders = {name.removeprefix(root).lstrip("/").rpartition("/")[0] for name in names}
    return "anndata" if {"obs", "var"} <= folders else "zarr"


def _in_hdf5(path: Path) -> str:
    by_name = "anndata" if path.suffix.lower() == ".h5ad" else "netcdf"
    if importlib.util.find_spec("h5py") is None:
        return by_name  # Its reader names the extra.
    import h5py

    try:
        with h5py.File(path, "r") as file:
            groups = [name for name, one in file.items() if isinstance(one, h5py.Group)]
            names, scaled = set(file), any("DIMENSION_LIST" in one.attrs for one in file.values())
    except Exception:  # A damaged file raises many kinds, and its reader words them.
        return by_name
    if ({"X", "obs", "var"} <= names and not scaled) or {"obs", "var"} <= set(groups):
        return "anndata"
    if "row_attrs" in groups or "matrix" in groups:
        raise InputError(
            f"{path} is a loom or a 10x file. Read it with scanpy, and save it as h5ad."
        )
    if groups and len(groups) == len(names):
        raise InputError(
            f"{path} is an HDF5 file whose arrays lie in groups: {listing(groups)}. Read the "
            "matrix with h5py, or with xarray's group=, and save it with its labels as NetCDF or "
            "Zarr."
        )
    return by_name
