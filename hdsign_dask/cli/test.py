"""`hdsign test`"""

from typing import Annotated

import typer

from hdsign_dask.cli import options
from hdsign_dask.cli.terminal import print_json, print_table

_SHOWN = (
    "statistic",
    "z",
    "pvalue",
    "pvalue_method",
    "pvalue_normal",
    "best_weight",
    "n_samples",
    "n_features",
    "status",
)


def command(
    source: Annotated[
        str, typer.Argument(help="A Zarr store (path or URL), or any file that `import` takes.")
    ],
    files: options.FileOptions,
    design: options.DesignOptions,
    method: options.MethodOptions,
    compute: options.ComputeOptions,
    out: options.OutputOptions,
    top: Annotated[
        int, options.option("Output", "List this many leading features of each test.", min=0)
    ] = 0,
) -> None:
    """Test whether the centre of a cohort differs from mu."""
    from hdsign_dask.analysis.leading import explain
    from hdsign_dask.analysis.sign_test import prepare_test
    from hdsign_dask.cli import session
    from hdsign_dask.engine.runtime.resources import Resources
    from hdsign_dask.io.results import as_records, jsonable

    path = session.check_output(out, source, files.samples, design.mu)
    with session.requested(source, files, design, method, compute) as request:
        analysis = prepare_test(request)
        result = analysis.run(compute.memory)
        session.deliver(result, out, path)
        rows, labels = as_records(result), session.labels_of(result)
        found = explain(
            analysis, result, range(len(rows) if top else 0), top, Resources.find(compute.memory)
        )
    for at, row in enumerate(rows if top else ()):
        leading = found[at].features if at in found else []
        row["top"] = [{"feature": name, "contribution": jsonable(share)} for name, share in leading]
    if out.json:
        print_json(rows)
        return
    print_table(rows, [*labels, *(name for name in _SHOWN if name in result)])
    if any(one.features for one in found.values()):
        print()
        print_table(
            [{name: row[name] for name in labels} | one for row in rows for one in row["top"]]
        )
