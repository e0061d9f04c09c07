"""`hdsign screen`"""

from collections import Counter
from typing import Annotated

import xarray as xr

from hdsign_dask.cli import flags
from hdsign_dask.cli.terminal import note, print_json, print_table
from hdsign_dask.pipeline import options

_SHOWN = ("n_features", "z", "pvalue", "pvalue_adjusted", "pvalue_method")


def command(
    source: flags.Source,
    sets: options.Sets,
    files: options.Files,
    pairing: options.Pairing,
    scope: options.Scope,
    comparison: options.Comparison,
    method: options.Method,
    compute: flags.Computing,
    output: flags.Output = None,
    overwrite: flags.Overwrite = False,
    json: flags.Json = False,
    top: Annotated[int, flags.flag("Output", "Show this many leading hits.", min=0)] = 15,
) -> None:
    """Test many feature sets at once: pathways, regions or windows."""
    from hdsign_dask.cli import session
    from hdsign_dask.io.results import as_records

    deliver = session.deliverer(output, overwrite, source, sets.sets, files.samples, scope.mu)
    with session.prepared(
        source, compute, files, pairing, scope, comparison, method, sets
    ) as analysis:
        result = analysis.run(compute.memory)
    deliver(result)
    if sets.sets is not None:
        note(f"{result.attrs['match_rate']:.0%} of the distinct set members match a feature.")
    if sets.adjust != "none":
        note(f"Adjusted by {sets.adjust} over {result.attrs['adjust_family']}.")
    if json:
        print_json(as_records(result))
    else:
        _summarise(result, session.labels_of(result), top)


def _summarise(result: xr.Dataset, labels: list[str], top: int) -> None:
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
