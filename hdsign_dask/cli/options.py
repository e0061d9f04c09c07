"""Options that several commands share, defined once as groups."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option


def option(panel: str, text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, **more)


@dataclass
class FileOptions:
    """How to read the input."""

    var: Annotated[
        str | None,
        option(
            "Input", "The variable, AnnData layer or workbook sheet.", "--var", "--layer", "--sheet"
        ),
    ] = None
    sample_dim: Annotated[str | None, option("Input", "The dim that holds the samples.")] = None
    feature_dim: Annotated[
        list[str] | None, option("Input", "The dim that holds the features; repeat for several.")
    ] = None
    features_in: Annotated[str | None, option("Input", "rows or columns, for a table.")] = None
    samples: Annotated[Path | None, option("Input", "A sample sheet, joined by ID.")] = None
    duplicates: Annotated[
        str, option("Tables", "For features that share a label: error, first, mean or sum.")
    ] = "error"
    drop_unmatched: Annotated[
        bool, option("Tables", "Leave out samples that the sheet lacks.", "--drop-unmatched")
    ] = False
    annotations: Annotated[
        list[str] | None,
        option(
            "Tables",
            "A column that is not data; repeat for several.",
            "--annotations",
            "--annotation",
        ),
    ] = None
    header: Annotated[bool | None, option("Tables", "Whether the first row holds labels.")] = None
    row_labels: Annotated[
        bool | None, option("Tables", "Whether the first column holds labels.")
    ] = None
    encoding: Annotated[
        str | None, option("Tables", "The code page of text files, such as cp1251.")
    ] = None
    decimal: Annotated[str | None, option("Tables", "The decimal mark: . or ,")] = None
    dtype: Annotated[str | None, option("Tables", "float32 or float64.")] = None


@dataclass
class DesignOptions:
    """What to compare with what."""

    subject: Annotated[str | None, option("Design", "The sample-sheet column of the subject.")] = (
        None
    )
    visit: Annotated[str | None, option("Design", "The sample-sheet column of the visit.")] = None
    baseline: Annotated[str | None, option("Design", "The visit to subtract from the others.")] = (
        None
    )
    sel: Annotated[
        list[str] | None,
        option("Design", "A slice such as hour=12 or hour=12,36; repeat for several."),
    ] = None
    mu: Annotated[
        str, option("Design", "The null location: a number, or a file of feature and value.")
    ] = "0"
    by: Annotated[
        str | None, option("Design", "A coordinate on the samples; each group is tested apart.")
    ] = None
    nan_policy: Annotated[str, option("Design", "raise, omit (samples) or omit_features.")] = (
        "raise"
    )


@dataclass
class MethodOptions:
    weight: Annotated[
        list[str] | None,
        option(
            "Method", "optimal (default), sign, mean, adaptive or an exponent; repeat for several."
        ),
    ] = None
    scale: Annotated[
        str, option("Method", "none, diagonal (for mixed units) or leave_two_out.")
    ] = "none"
    calibration: Annotated[str, option("Method", "auto, flip, saddlepoint or normal.")] = "auto"
    n_resamples: Annotated[int, option("Method", "The most random sign flips to draw.")] = 9999
    rng: Annotated[int, option("Method", "The seed of the flips.")] = 0


@dataclass
class ComputeOptions:
    memory: Annotated[str | None, option("Computing", "The budget of one worker, such as 2GB.")] = (
        None
    )
    workers: Annotated[
        int | None,
        option("Computing", "Start this many local worker processes; by default threads are used."),
    ] = None
    scheduler: Annotated[
        str | None, option("Computing", "The address of a running Dask scheduler.")
    ] = None


Json = Annotated[bool, option("Output", "Print JSON instead of a table.", "--json")]
Overwrite = Annotated[bool, option("Output", "Replace what is at the output path.", "--overwrite")]


@dataclass
class OutputOptions:
    output: Annotated[
        Path | None,
        option("Output", "Write to a .csv, .tsv, .json, .parquet, .zarr or .nc.", "--output", "-o"),
    ] = None
    overwrite: Overwrite = False
    json: Json = False


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as options of the command itself."""
    parameters, groups = [], {}
    for parameter in inspect.signature(command).parameters.values():
        members = [parameter]
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            members = list(inspect.signature(groups[parameter.name]).parameters.values())  # type: ignore[arg-type]
        parameters += [member.replace(kind=inspect.Parameter.KEYWORD_ONLY) for member in members]

    @functools.wraps(command)
    def flat(**given: Any) -> None:
        built = {
            name: group(
                **{field.name: given.pop(field.name) for field in dataclasses.fields(group)}
            )  # type: ignore[operator]
            for name, group in groups.items()
        }
        command(**built, **given)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat
