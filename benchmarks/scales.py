"""The scale-invariant tests: speed, memory and size."""

import numpy as np
import xarray as xr

import hdsign_dask as hd
from benchmarks.harness import BUDGET, check_peak, cohort, command, measure, race, sized, verdict
from benchmarks.whole import WIDE
from hdsign_dask.stats.diagonal import TOLERANCE
from tests import reference
from tests.helpers import heavy


def ours(path, scale):
    return float(hd.sign_test(path, scale=scale).z)


def literal_scales(rest, tolerance):
    """The updates as the paper writes them. `reference.pair_scales` is the same, made fast."""
    theta = rest.mean(axis=0)
    scales = rest.var(axis=0, ddof=1)
    before = 0.0
    while True:
        standard = (rest - theta) / np.sqrt(scales)
        rho = np.linalg.norm(standard, axis=1)
        if np.max(np.abs(before / rho - 1)) <= tolerance:
            return scales
        signs, before = standard / rho[:, None], rho
        theta = theta + np.sqrt(scales) * signs.sum(axis=0) / np.sum(1 / rho)
        scales = rest.shape[1] * scales * np.mean(signs**2, axis=0)


def pair_by_pair(path, fit):
    x = hd.open_cohort(path).values.astype(float)
    return reference.leave_two_out(x, tolerance=TOLERANCE, fit=fit)["z"]


def speed():
    path = cohort(40, sized(4000, 1000))
    fits = (literal_scales, reference.pair_scales)
    stacked, literal, tuned = race(
        (ours, path, "leave_two_out"), *((pair_by_pair, path, fit) for fit in fits)
    )
    np.testing.assert_allclose([literal.value, tuned.value], stacked.value, rtol=1e-7)
    print(f"leave_two_out on {path.name}: {stacked}; literal loop {literal}; tuned loop {tuned}")
    verdict("literal loop over pairs / leave_two_out", literal.seconds / stacked.seconds, least=15)
    verdict("tuned loop over pairs / leave_two_out", tuned.seconds / stacked.seconds, least=15)
    flags = ("--scale", "leave_two_out", "--memory", BUDGET)
    big = measure(command, "test", cohort(40, WIDE[1]), *flags)
    print(f"leave_two_out on 40 x {WIDE[1]:,}: {big}")
    check_peak(big)
    for shape in ((40, WIDE[1]), WIDE):
        plain, scaled = race(*((ours, cohort(*shape), scale) for scale in ("none", "diagonal")))
        print(f"{shape}: unscaled {plain}; diagonal {scaled}")
        verdict("diagonal / unscaled", scaled.seconds / plain.seconds, most=3)


def size():
    """t(3) data with mixed units, 50 features a test, with and without a strong common factor."""
    for n, factor, runs in ((12, 0, 2000), (12, 1, 2000), (30, 0, 1000), (30, 1, 1000)):
        blocks = [
            heavy(n, 50, [n, factor, run], factor=factor) * np.logspace(-2, 2, 50)
            for run in range(runs)
        ]
        for scale in ("diagonal", "leave_two_out"):
            result = hd.screen(
                xr.DataArray(np.hstack(blocks), dims=("sample", "feature")),
                hd.Windows(50),
                scale=scale,
            )
            pvalues = result.pvalue.dropna("set").values
            rates = ", ".join(
                f"{np.mean(pvalues <= level):.2%} at {level}" for level in (0.05, 0.01)
            )
            print(
                f"n = {n}, factor {factor}, {scale}: {rates}; {runs - len(pvalues)} of {runs} "
                "did not converge"
            )
