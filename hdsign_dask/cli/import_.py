"""`hdsign import`"""

from pathlib import Path
from typing import Annotated

import typer

from hdsign_dask.cli import flags
from hdsign_dask.cli.terminal import note, progress_bar
from hdsign_dask.pipeline import options


def command(
    source: Annotated[
        str, typer.Argument(help="CSV, TSV, GCT, xlsx, Parquet, .npy, NetCDF, AnnData or Zarr.")
    ],
    store: Annotated[str, typer.Argument(help="The Zarr store to write.")],
    files: options.Files,
    sets: Annotated[
        Path | None,
        flags.flag("Input", "A set file, whose members tell which axis holds the features."),
    ] = None,
    append: Annotated[
        bool, flags.flag("Output", "Add the samples to an existing cohort.", "--append")
    ] = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Turn a table, with its sample sheet, into a cohort store."""
    from hdsign_dask.analysis.sets.feature_sets import members_of
    from hdsign_dask.io.importer.importing import convert
    from hdsign_dask.io.read_options import Reading
    from hdsign_dask.io.sets import read_compact_sets
    from hdsign_dask.io.store.cohort import open_store

    known = () if sets is None else members_of(read_compact_sets(sets, files.encoding))
    with progress_bar() as report:
        reading = Reading(**dict(files), known_features=known, progress=report)
        x = open_store(
            convert(source, store, reading, append=append, overwrite=overwrite), most_labels=0
        )
    coords = [str(name) for name in x.coords if name not in x.dims]
    more = f", with {', '.join(coords)}" if coords else ""
    note(f"{store} holds {x.shape[0]:,} samples by {x.shape[1]:,} features{more}.")
