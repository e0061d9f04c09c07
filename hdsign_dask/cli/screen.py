"""`hdsign screen`"""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from hdsign_dask.cli import options
from hdsign_dask.cli.options import option
from hdsign_dask.cli.terminal import note, print_json, print_table

_SHOWN = ("n_features", "z", "pvalue", "pvalue_adjusted", "pvalue_method")


@dataclass
class SetOptions:
    sets: Annotated[Path | None, option("Sets", "A GMT file, or a table of set and member.")] = None
    sets_by: Annotated[
        str | None, option("Sets", "A feature coordinate; one set for each of its labels.")
    ] = None
    window: Annotated[
        float | None,
        option("Sets", "The size of sliding windows, in features or along --position."),
    ] = None
    step: Annotated[
        float | None, option("Sets", "The distance between windows; by default their size.")
    ] = None
    position: Annotated[
        str | None, option("Sets", "The feature coordinate along which windows slide.")
    ] = None
    chromosome: Annotated[
        str | None, option("Sets", "The feature coordinate that no window may cross.")
    ] = None
    min_size: Annotated[int, option("Sets", "Sets with fewer matched features are not tested.")] = 5
    max_size: Annotated[
        int | None, option("Sets", "Sets with more matched features are not tested.")
    ] = None
    ignore_case: Annotated[
        bool, option("Sets", "Match members to features whatever their case.", "--ignore-case")
    ] = False
    adjust: Annotated[str, option("Sets", "bh, by, holm, maxt or none.")] = "bh"
    adjust_over: Annotated[
        str, option("Sets", "set: within each visit, group and weight. all: every test together.")
    ] = "set"


def command(
    source: Annotated[
        str, typer.Argument(help="A Zarr store (path or URL), or any file that `import` takes.")
    ],
    given: SetOptions,
    files: options.FileOptions,
    design: options.DesignOptions,
    method: options.MethodOptions,
    compute: options.ComputeOptions,
    out: options.OutputOptions,
    top: Annotated[int, option("Output", "Show this many leading hits.", min=0)] = 15,
) -> None:
    """Test many feature sets at once: pathways, regions or windows."""
    from hdsign_dask.analysis.screen import Rules, prepare_screen
    from hdsign_dask.analysis.sets import FeatureSets, SetChoice, members_of
    from hdsign_dask.cli import session
    from hdsign_dask.io.results import as_records

    rules = Rules(given.adjust, given.adjust_over, given.min_size, given.max_size)
    path = session.check_output(out, source, given.sets, files.samples, design.mu)
    choice = SetChoice(
        given.sets, given.sets_by, given.window, given.step, given.position, given.chromosome
    )
    sets = choice.read(files.encoding)
    with session.requested(source, files, design, method, compute, members_of(sets)) as request:
        analysis = prepare_screen(
            request, FeatureSets.of(sets, request.cohort, given.ignore_case), rules
        )
        del sets
        result = analysis.run(compute.memory)
    session.deliver(result, out, path)
    if given.sets is not None:
        note(f"{result.attrs['match_rate']:.0%} of the distinct set members match a feature.")
    if rules.adjust != "none":
        note(f"Adjusted by {rules.adjust} over {result.attrs['adjust_family']}.")
    if out.json:
        print_json(as_records(result))
    else:
        _summarise(result, session.labels_of(result), top)


def _summarise(result: Any, labels: list[str], top: int) -> None:
    from hdsign_dask.io.results import as_frame, jsonable

    frame = as_frame(result)
    hits = frame.dropna(subset="pvalue").sort_values(["pvalue", "z"], ascending=[True, False])
    rows = [{k: jsonable(v) for k, v in row.items()} for row in hits.head(top).to_dict("records")]
    if rows:
        print_table(rows, [*labels, *_SHOWN])
        print()
    print(
        f"{(frame['pvalue_adjusted'] <= 0.05).sum():,} of {len(hits):,} tests have "
        "pvalue_adjusted <= 0.05."
    )
    print(
        "Status:",
        ", ".join(f"{name} {count:,}" for name, count in Counter(frame["status"]).most_common()),
    )
