"""Run the named cases, or all those of speed and memory, and print their figures.

Those cases run at a reduced size unless HDSIGN_BENCH_SIZE is ``full``. Studies have one size.
"""

import os
import platform
import sys
import time
import traceback

from threadpoolctl import threadpool_info

from benchmarks import (
    alarms,
    alternatives,
    calibration,
    cluster,
    cohorts,
    comparison,
    comparison_size,
    competitive,
    designs,
    graphs,
    importing,
    limma,
    measured,
    moved,
    paper,
    scales,
    screens,
    soak,
    tails,
    whole,
)
from benchmarks.harness import sized

SPEED_AND_MEMORY = {
    "memory": whole.memory,
    "wide": whole.speed,
    "pvalue-cost": calibration.cost,
    "screen-large": screens.large,
    "screen-tall": screens.tall,
    "screen": screens.speed,
    "screen-signal": moved.speed,
    "screen-studies": moved.studies,
    "compare": comparison.speed,
    "compare-gaps": comparison.with_gaps,
    "compare-memory": cohorts.one_test,
    "compare-covariates": cohorts.many_covariates,
    "compare-screen": cohorts.large_screen,
    "rotation": designs.rotation_speed,
    "units": designs.unit_speed,
    "competitive": competitive.speed,
    "effects": alternatives.speed,
    "counts": measured.counts_speed,
    "sum": measured.sum_speed,
    "scales": scales.speed,
    "workers": cluster.scaling,
    "zarrs": whole.codec_pipeline,
    "import": importing.speed,
    "graphs": graphs.beyond_this_machine,
    "scheduler": graphs.on_a_scheduler,
}
STUDIES = {
    "soak": soak.kills,
    "everywhere": soak.everywhere,
    "pvalue-accuracy": tails.accuracy,
    "size": calibration.size,
    "compare-size": comparison_size.size,
    "compare-size-unlike": comparison_size.unlike,
    "compare-size-cohorts": comparison_size.cohorts,
    "compare-size-gaps": comparison_size.gaps,
    "rotation-size": designs.rotation_size,
    "units-size": designs.unit_size,
    "diseases": competitive.diseases,
    "alternatives-size": alternatives.size,
    "alternatives-power": alternatives.power,
    "coverage": alternatives.coverage,
    "counts-size": measured.counts_size,
    "gaps": measured.gaps,
    "warnings": alarms.rates,
    "influenza": measured.influenza,
    "paper": paper.tables,
    "skew": calibration.skew,
    "scales-size": scales.size,
}
CASES = SPEED_AND_MEMORY | STUDIES

if __name__ == "__main__":
    unknown = set(sys.argv[1:]) - set(CASES)
    if unknown:
        sys.exit(f"Unknown cases {sorted(unknown)}; choose from {list(CASES)}.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(f"Speed and memory cases run at the {sized('full', 'reduced')} size.")
    kernels = {one.get("architecture", one["internal_api"]) for one in threadpool_info()}
    print(f"BLAS kernels: {', '.join(sorted(kernels))}; R's BLAS: {limma.blas()}")
    failed = []
    for name in sys.argv[1:] or SPEED_AND_MEMORY:
        print(f"\n== {name}", flush=True)
        start = time.perf_counter()
        try:
            CASES[name]()
        except Exception:  # One case must not cost the hours of the others.
            traceback.print_exc()
            failed.append(name)
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)
    sys.exit(f"These cases failed: {failed}." if failed else 0)
