"""`hdsign simulate`"""

from typing import Annotated

import typer
from typer import Option

from hdsign_dask.cli import options
from hdsign_dask.cli.terminal import note
from hdsign_dask.errors import InputError


def command(
    store: Annotated[str, typer.Argument(help="The Zarr store to write.")],
    compute: options.ComputeOptions,
    n_samples: Annotated[
        int, Option("--n-samples", "--samples", "-n", help="The number of samples.")
    ] = 100,
    n_features: Annotated[
        int, Option("--n-features", "--features", "-p", help="The number of features.")
    ] = 10_000,
    df: Annotated[
        float, Option(help="Degrees of freedom of the t law; inf gives normal data.")
    ] = 3.0,
    correlation: Annotated[float, Option(help="Between the 50 features of a module.")] = 0.3,
    shift: Annotated[float, Option(help="The centre of the shifted features.")] = 0.5,
    shifted: Annotated[float, Option(help="The share of the modules that are shifted.")] = 0.05,
    dtype: Annotated[str, Option(help="float32 or float64.")] = "float32",
    chunks: Annotated[
        str | None, Option(help="Samples and features in a chunk, such as 100,20000.")
    ] = None,
    rng: Annotated[int, Option(help="The seed.")] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a cohort with heavy tails, correlated features and planted shifts."""
    from hdsign_dask.cli.session import computing
    from hdsign_dask.io.simulate import simulate

    with computing(compute, "Writing"):
        simulate(
            store,
            n_samples=n_samples,
            n_features=n_features,
            df=df,
            correlation=correlation,
            shift=shift,
            shifted=shifted,
            dtype=dtype,
            chunks=None if chunks is None else _chunks(chunks),
            rng=rng,
            overwrite=overwrite,
        )
    note(f"{store} holds {n_samples:,} samples by {n_features:,} features.")


def _chunks(text: str) -> tuple[int, int]:
    try:
        samples, features = map(int, text.replace("x", ",").split(","))
    except ValueError:
        raise InputError(f"--chunks takes two numbers, such as 100,20000, not {text!r}.") from None
    return samples, features
