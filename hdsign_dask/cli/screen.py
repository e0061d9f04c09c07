"""`hdsign screen`"""

from collections import Counter
from typing import Annotated

import xarray as xr

from hdsign_dask.cli import flags
from hdsign_dask.cli.terminal import EFFECTS, note, print_json, print_table
from hdsign_dask.pipeline import options

_SHOWN = (
    "n_features",
    "z",
    "pvalue",
    "pvalue_adjusted",
    "pvalue_method",
    *EFFECTS,
)


def command(
    source: flags.Source,
    sets: options.Sets,
    files: options.Files,
    measured: options.Measured,
    pairing: options.Pairing,
    scope: options.Scope,
    comparison: options.Comparison,
    method: options.Method,
    compute: flags.Computing,
    space: options.ScratchSpace,
    output: flags.Output = None,
    report: flags.Report = None,
    overwrite: flags.Overwrite = False,
    json: flags.Json = False,
    top: Annotated[int, flags.flag("Output", "Show this many leading hits.", min=0)] = 15,
) -> None:
    """Test many feature sets at once: pathways, regions or windows."""
    from hdsign_dask.analysis.report.hits import remarks
    from hdsign_dask.cli import session
    from hdsign_dask.cli.reporting import ALPHA, reporter
    from hdsign_dask.io.results import as_records

    inputs = source, sets.sets, files.samples, scope.mu, files.features
    deliver = session.deliverer(output, overwrite, *inputs)
    with (
        reporter(report, overwrite, pairing, *inputs) as write_report,
        session.prepared(
            source, compute, files, pairing, measured, scope, comparison, method, sets
        ) as analysis,
    ):
        result = analysis.run(compute.memory, scratch=space.scratch)
        deliver(result)
        write_report(analysis, result, compute.memory)
    if sets.sets is not None:
        note(f"{result.attrs['match_rate']:.0%} of the distinct set members match a feature.")
    if sets.adjust != "none":
        note(f"Adjusted by {sets.adjust} over {result.attrs['adjust_family']}.")
    if json:
        print_json(as_records(result))
    else:
        _summarise(result, session.labels_of(result), top)
    for remark in remarks(result, ALPHA):
        note(remark)


def _summarise(result: xr.Dataset, labels: list[str], top: int) -> None:
    from hdsign_dask.analysis.report.hits import table
    from hdsign_dask.cli.reporting import ALPHA
    from hdsign_dask.io.results import as_frame, jsonable

    frame, tested = as_frame(result), table(result, ALPHA).dropna(subset="pvalue")
    shown = frame.loc[tested.index[:top]].to_dict("records")
    if rows := [{k: jsonable(v) for k, v in row.items()} for row in shown]:
        names = (f"{name}_names" if f"{name}_names" in result else name for name in _SHOWN)
        print_table(rows, [*labels, *(name for name in names if name in result.data_vars)])
        print()
    print(f"{tested['hit'].sum():,} of {len(tested):,} tests have pvalue_adjusted <= {ALPHA}.")
    if ways := Counter(tested["direction"]) - Counter({"": len(tested), "hit": len(tested)}):
        print("Direction:", ", ".join(f"{way} {count:,}" for way, count in ways.most_common()))
    print(
        "Status:",
        ", ".join(f"{name} {count:,}" for name, count in Counter(frame["status"]).most_common()),
    )
