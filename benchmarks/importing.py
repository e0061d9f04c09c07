"""Import a large CSV file, of 2 GB at the full size, in either orientation."""

import numpy as np
import pandas as pd

from benchmarks.harness import (
    DATA,
    command,
    measure,
    measure_within,
    sized,
    verdict,
)

N_SAMPLES, N_FEATURES = 1000, sized(270_000, 20_000)


def table(features_in):
    path = DATA / f"{N_FEATURES}-features-in-{features_in}.csv"
    rng = np.random.default_rng(0)
    rows, columns = (N_FEATURES, N_SAMPLES)[:: 1 if features_in == "rows" else -1]
    if not path.exists():
        DATA.mkdir(exist_ok=True)
        cells = np.array([f"{value:.4f}" for value in rng.standard_t(3, 100_000)], object)
        with path.with_suffix(".part").open("w") as file:
            file.write(",".join(["id", *(f"c{at}" for at in range(columns))]) + "\n")
            for row in range(rows):
                file.write(f"r{row},{','.join(rng.choice(cells, columns).tolist())}\n")
        path.with_suffix(".part").rename(path)
    return path


def with_pandas(path):
    return pd.read_csv(path, index_col=0).shape


def speed():
    for features_in in ("rows", "columns"):
        path = table(features_in)
        flags = ("--features-in", features_in, "--overwrite")
        ours = measure(command, "import", path, DATA / "imported.zarr", *flags)
        patience = 3 * ours.seconds  # On 270,000 columns pandas takes over 20 minutes.
        theirs = measure_within(patience, with_pandas, path)
        print(f"{path.stat().st_size / 1e9:.2f} GB, features in {features_in}: import {ours}")
        if theirs is None:
            print(f"  pandas was stopped after {patience:.0f} s, so the ratio is below 1/3")
        else:
            verdict(f"import / pandas.read_csv ({theirs})", ours.seconds / theirs.seconds, most=1.5)
        verdict("peak", ours.peak / 1e9, most=1, unit=" GB")
