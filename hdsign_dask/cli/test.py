"""`hdsign test`"""

from typing import Annotated

from hdsign_dask.cli import flags
from hdsign_dask.cli.terminal import EFFECTS, note, print_json, print_table
from hdsign_dask.pipeline import options

_SHOWN = (
    "statistic",
    "z",
    "pvalue",
    "pvalue_method",
    "pvalue_normal",
    "best_weight",
    "n_samples",
    "n_units",
    "n_features",
    "status",
    *EFFECTS,
    "comparison",
)


def command(
    source: flags.Source,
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
    top: Annotated[
        int, flags.flag("Output", "List this many leading features of each test.", min=0)
    ] = 0,
) -> None:
    """Test whether the centre of a cohort differs from mu, or between groups."""
    from hdsign_dask.analysis.leading import explain
    from hdsign_dask.analysis.report.hits import remarks
    from hdsign_dask.cli import session
    from hdsign_dask.cli.reporting import ALPHA, reporter
    from hdsign_dask.engine.runtime.resources import Resources
    from hdsign_dask.io.results import as_records, jsonable

    inputs = source, files.samples, scope.mu, files.features
    deliver = session.deliverer(output, overwrite, *inputs)
    with (
        reporter(report, overwrite, pairing, *inputs) as write_report,
        session.prepared(
            source, compute, files, pairing, measured, scope, comparison, method
        ) as analysis,
    ):
        result = analysis.run(compute.memory, scratch=space.scratch)
        deliver(result)
        write_report(analysis, result, compute.memory)
        for remark in remarks(result, ALPHA):
            note(remark)
        rows, labels = as_records(result), session.labels_of(result)
        found = explain(
            analysis, result, range(len(rows) if top else 0), top, Resources.find(compute.memory)
        )
    for at, row in enumerate(rows if top else ()):
        leading = found[at].features if at in found else []
        row["top"] = [
            {"feature": name, "contribution": jsonable(share)} for name, share, _ in leading
        ]
    if json:
        print_json(rows)
        return
    print_table(rows, [*labels, *(name for name in _SHOWN if name in result.data_vars)])
    if any(one.features for one in found.values()):
        print()
        print_table(
            [{name: row[name] for name in labels} | one for row in rows for one in row["top"]]
        )
