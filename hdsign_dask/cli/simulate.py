"""`hdsign simulate`"""

from typing import Annotated

import typer

from hdsign_dask.cli import flags
from hdsign_dask.cli.terminal import note
from hdsign_dask.pipeline import options


def command(
    store: Annotated[str, typer.Argument(help="The Zarr store to write.")],
    cohort: options.Simulated,
    compute: flags.Computing,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write a cohort with heavy tails, correlated features and planted shifts."""
    from hdsign_dask.cli.session import computing
    from hdsign_dask.io.simulate import simulate

    with computing(compute, "Writing"):
        simulate(store, **dict(cohort), overwrite=overwrite)
    note(f"{store} holds {cohort.n_samples:,} samples by {cohort.n_features:,} features.")
