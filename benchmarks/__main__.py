"""Run the named cases, or all, and print their figures."""

import os
import platform
import sys
import time

from benchmarks import calibration, cluster, graphs, importing, paper, scales, screens, whole

CASES = {
    "wide": whole.speed,
    "memory": whole.memory,
    "zarrs": whole.codec_pipeline,
    "pvalue-cost": calibration.cost,
    "pvalue-accuracy": calibration.accuracy,
    "size": calibration.size,
    "skew": calibration.skew,
    "screen": screens.speed,
    "screen-large": screens.large,
    "scales": scales.speed,
    "scales-size": scales.size,
    "paper": paper.tables,
    "import": importing.speed,
    "workers": cluster.scaling,
    "graphs": graphs.beyond_this_machine,
}

if __name__ == "__main__":
    unknown = set(sys.argv[1:]) - set(CASES)
    if unknown:
        sys.exit(f"Unknown cases {sorted(unknown)}; choose from {list(CASES)}.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in sys.argv[1:] or CASES:
        print(f"\n== {name}", flush=True)
        start = time.perf_counter()
        CASES[name]()
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)
