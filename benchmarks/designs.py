"""Very few samples, and related samples: the speed and the size of rotation and of `unit`."""

import warnings

import numpy as np

import hdsign_dask as hd
from benchmarks import limma
from benchmarks.cohorts import SIGNALS
from benchmarks.comparison_size import leukaemia, real
from benchmarks.harness import (
    BUDGET,
    bare,
    check_peak,
    cohort,
    has_data,
    in_parallel,
    race,
    sized,
    verdict,
)
from benchmarks.screens import N_SETS, positions
from tests.helpers import heavy, two_groups
from tests.reference_comparison import columns


def rotated(groups, shift):
    x = leukaemia()[: len(groups)] + shift * (np.array(groups) == "a")[:, None]
    sets = dict(enumerate(positions(N_SETS, x.shape[1])))
    return x, hd.screen(x, sets, compare=groups, calibration="rotation").pvalue.values


def rotation_speed():
    for groups, shift in (
        (("aaabbb", 0), ("aaabbb", 1), ("aabbbb", 1), ("aaabbbccc", 1))
        if has_data() and not limma.missing()
        else ()
    ):
        (ours,) = race((rotated, list(groups), shift))
        (x, pvalues), design = ours.value, columns(np.ones(len(groups)), list(groups))
        print(
            f"{N_SETS:,} sets, groups {groups}, shift {shift}: {ours}; "
            f"median p {np.median(pvalues):.1e}"
        )
        if design.shape[1] == 2:  # fry tests one column.
            other = limma.fry(x, positions(N_SETS, x.shape[1]), design).seconds
            verdict(f"limma's fry ({other:.1f} s) / the screen", other / ours.seconds, least=2)


def screened(path, n_sets, tested, with_units):
    """Units have four samples, all of one of the store's groups unless it is tested within them."""
    samples, x = hd.open_cohort(path), bare(path)
    groups, ranks = samples.group.values, np.arange(x.shape[0])
    if tested != "within units":
        ranks = np.argsort(np.argsort(groups, kind="stable"))
    options = {"unit": ranks // 4 if with_units else None, "memory": BUDGET}
    if tested != "one sample":
        options |= {"compare": groups.tolist(), "covariates": samples.age.values}
    found = hd.screen(x, dict(enumerate(positions(n_sets, x.shape[1]))), **options)
    return float(np.median(found.pvalue))


def unit_speed():
    shapes = sized(
        (((200, 20_000), 2000), ((20_000, 2000), 100)), (((200, 20_000), 500), ((4000, 2000), 20))
    )
    cases = (
        ("between units", "null"),
        ("between units", "signal"),
        ("within units", "null"),
        ("one sample", "null"),
    )
    for shape, n_sets in shapes:
        for tested, name in cases:
            path = cohort(*shape, **{} if tested == "one sample" else SIGNALS[name])
            ours, plain = race(
                *((screened, path, n_sets, tested, one) for one in (True, False)), repeats=2
            )
            print(f"{n_sets:,} sets on {shape}, {tested}, {name}: {ours}; p {ours.value:.2g}")
            verdict(f"with unit / without ({plain})", ours.seconds / plain.seconds, most=2)
            check_peak(ours)


def few_arrays(groups, seed, with_fry, options):
    """The p-values of 200 random sets in a few random patients, by rotation and by fry.

    The sets of one screen rise and fall together, so it takes many screens to measure a rate.
    """
    warnings.simplefilter("ignore")
    rng, n = np.random.default_rng(seed), len(groups or "abcd")
    x = leukaemia()[rng.permutation(len(leukaemia()))[: 2 * n]]
    x = x[:n] if groups else x[:n] - x[n:]
    sets = [rng.choice(x.shape[1], rng.integers(10, 200), False) for _ in range(200)]
    found = hd.screen(
        x, dict(enumerate(sets)), compare=groups and list(groups), calibration="rotation", **options
    )
    design = groups and columns(np.ones(n), list(groups))
    others = [limma.fry(x, sets, design).pvalues] if with_fry else []
    return np.array([found.pvalue.values, *others])


def rotation_size(screens=3000):
    if not has_data():
        return
    print("Screens of 200 random sets in real arrays. Per cent of sets at 0.05 (± its")
    print("standard error) and at 0.001, and of screens with a hit")
    fry = not limma.missing()
    for groups, with_fry, options in (
        ("aaabbb", fry, {}),
        ("aabb", False, {}),
        (None, False, {}),
        ("aaabbbccc", False, {"n_resamples": 999}),
        ("aaabbb", False, {"alternative": "directional"}),
        ("aaabbb", False, {"scale": "diagonal"}),
    ):
        count = screens // (30 if "scale" in options else 5 if options or groups != "aaabbb" else 1)
        cases = [(groups, seed, with_fry and seed % 10 == 0, options) for seed in range(count)]
        runs = in_parallel(few_arrays, cases)
        found, beside = np.array([one[0] for one in runs]), [one for one in runs if len(one) > 1]
        tables = {"rotation": found}
        if beside:
            tables |= zip(
                ("rotation, every tenth", "fry, every tenth"),
                np.swapaxes(beside, 0, 1),
                strict=True,
            )
        for name, pvalues in tables.items():
            rates = 100 * np.mean(pvalues <= 0.05, axis=1)
            hits = np.any(np.sort(pvalues) <= 0.05 * np.arange(1, 201) / 200, axis=1)
            print(
                f"{rates.mean():5.1f} ± {rates.std() / len(rates) ** 0.5:.1f} "
                f"{100 * np.mean(pvalues <= 0.001):5.2f} {100 * hits.mean():5.1f} | "
                f"{len(rates):,} by {name}, {groups or 'four pairs'} {options or ''}",
                flush=True,
            )
        if groups == "aaabbb" and not options:
            verdict("3 against 3 at 0.05", 100 * np.mean(found <= 0.05), most=6.5, unit="%")


def related(m, tested, seed, options, runs=100):
    """Null p-values for m units of 2 to 10 samples, with and without `unit`, and the coverage.

    A unit's own effect is a real patient, where there are some, and its samples add heavy noise.
    """
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, m])
    sizes = rng.integers(2, 11, m)
    units, visits = np.repeat(np.arange(m), sizes), np.concatenate(list(map(np.arange, sizes)))
    own = (
        real(rng, runs, m)
        if m < 70 and tested != "one sample" and has_data()
        else heavy(runs * m, 30, rng, factor=0.5).reshape(runs, m, 30)
    )
    x = own[:, units] + 0.5 * own.std() * heavy(runs * len(units), 30, rng).reshape(runs, -1, 30)
    options = dict(options)
    if options.get("nan_policy") == "omit_values":
        x[rng.random(x.shape) < np.where(units % 2, 0.3, 0.05)[:, None]] = np.nan
    options |= {
        "one sample": {},
        "two equal groups": {"compare": two_groups(m)[units]},
        "a third against the rest": {"compare": two_groups(m, m // 3)[units]},
        "visits within units": {"compare": visits + 0.5},
        "a number that varies both ways": {
            "compare": rng.normal(size=m)[units] + rng.normal(size=len(units))
        },
        "groups that drift apart": {
            "compare": (units % 2) * visits + 0.5,
            "covariates": {"arm": units % 2 > 0, "day": visits + 0.5},
        },
    }[tested]
    found, ignoring = (
        hd.sign_test(x, sample_dim=1, feature_dim=2, n_resamples=999, **options, **more)
        for more in ({"unit": units}, {"calibration": "normal"})
    )
    covered = (found.mean_shift_low <= 0) & (found.mean_shift_high >= 0)
    return np.array([found.pvalue <= 0.05, ignoring.pvalue <= 0.05, covered])


TESTED = (
    "one sample",
    "two equal groups",
    "a third against the rest",
    "visits within units",
    "a number that varies both ways",
    "groups that drift apart",
)


def unit_size(designs=30):
    print(
        f"Per cent of {100 * designs:,} null runs rejected at 0.05 with unit, and without it by the"
    )
    print("normal limit, and per cent of the intervals that cover")
    cases, worst = [(m, tested, {}) for m in (12, 16, 30) for tested in TESTED], 0.0
    cases += [(100, tested, {}) for tested in TESTED[2::3]]
    for options in (
        {"nan_policy": "omit_values"},
        {"alternative": "sparse"},
        {"alternative": "directional"},
    ):
        cases += [(16, tested, options) for tested in TESTED[1:4]]
    for m, tested, options in cases:
        found = in_parallel(related, [(m, tested, seed, options) for seed in range(designs)])
        rates = 100 * np.hstack(found).mean(axis=1)
        print(
            " ".join(f"{one:5.1f}" for one in rates),
            f"| {m} units, {tested}",
            options or "",
            flush=True,
        )
        worst = max(worst, rates[0])
    verdict("the largest rate with unit", worst, most=7.5, unit="%")
