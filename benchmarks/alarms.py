"""How often each warning comes where it is deserved, and on sound data, simulated and real."""

import re
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import hdsign_dask as hd
from benchmarks import competitive
from benchmarks.comparison_size import leukaemia
from benchmarks.harness import REFERENCE, has_data, in_parallel, verdict
from benchmarks.measured import pickrell, said
from tests.flawed import FLAWED, SOUND, cohort, warnings_of


def simulated(name, runs):
    make, remedy = FLAWED.get(name) or (SOUND[name], "")
    found = (warnings_of(make(np.random.default_rng(seed))) for seed in range(runs))
    return 100 * np.mean([any(remedy in text for text in texts) for texts in found])


def sea_temperatures():
    x = xr.open_dataset(REFERENCE / "sst" / "sst_ndjfm_anom.nc", decode_times=False).sst.values
    x = x.reshape(len(x), -1)
    x, years = x[:, ~np.isnan(x).any(axis=0)], np.vander(np.arange(len(x)), 2)
    return x - years @ np.linalg.lstsq(years, x)[0]


def surrogates(shuffled, runs):
    """Whether each run is rejected, and warned of. Random phases keep each mode's memory."""
    x, found = sea_temperatures(), []
    for rng in map(np.random.default_rng, range(runs)):
        phases = np.exp(2j * np.pi * rng.random((len(x) // 2 + 1, 1)))
        drawn = np.fft.irfft(np.fft.rfft(x, axis=0) * phases, len(x), axis=0)
        drawn = cohort(rng.permutation(drawn) if shuffled else drawn, year=1963 + np.arange(len(x)))
        result, words = said(hd.sign_test, drawn, compare="year", n_resamples=999)
        found.append((result.pvalue.item() <= 0.05, bool(words)))
    return np.array(found)


def real_study(name):
    """The values on their usual scale, with the whole sheet, and the study's own design."""
    if name == "leukaemia":
        sheet = pd.read_csv(REFERENCE / "leukaemia_samples.csv", index_col=0)
        return cohort(leukaemia(), **{key: sheet[key].to_numpy() for key in sheet}), {}
    if name == "Pickrell":
        return said(hd.normalize_counts, cohort(pickrell()[0]))[0].compute(), {}
    if name == "influenza":
        x = hd.open_cohort(REFERENCE / "flu_change.zarr").compute()
        return x.rename(subject="sample", gene="feature"), {"nan_policy": "omit"}
    x, cases, patients, _, _ = competitive.disease(name)
    own = {"patient": patients[0]} if patients else {}
    return cohort(x, group=cases, **own), {"covariates": list(own)}


def real(name, runs):
    """The warnings of tests of 500 random features, and of screens of 30 random sets."""
    (x, options), counts = real_study(name), Counter()
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        some = x.isel(feature=np.sort(rng.choice(x.sizes["feature"], 500, False)))
        sets = {at: rng.choice(500, rng.integers(10, 100), False) for at in range(30)}
        test = partial(hd.screen, sets=sets) if seed % 2 else hd.sign_test
        texts = warnings_of(some.drop_vars("feature", errors="ignore"), test, **options)
        counts.update({re.split("[,.]", text)[0] for text in texts} | ({"any"} if texts else set()))
    return counts


def rates():
    for names, runs, limit in (FLAWED, 200, {"least": 80}), (SOUND, 1000, {"most": 2}):
        print(f"Per cent of {runs:,} runs that warn")
        for name, rate in zip(
            names, in_parallel(simulated, [(n, runs) for n in names]), strict=True
        ):
            verdict(name, rate, unit="%", **limit)
    if not has_data():
        return
    kept, shuffled = in_parallel(surrogates, [(False, 500), (True, 500)])
    print(f"Sea temperatures: {kept[:, 0].mean():.1%} of 500 null surrogates are rejected")
    verdict("warned", 100 * kept[:, 1].mean(), least=80, unit="%")
    verdict("warned, of those rejected", 100 * kept[kept[:, 0], 1].mean(), least=80, unit="%")
    verdict("warned with the years shuffled", 100 * shuffled[:, 1].mean(), most=2, unit="%")
    diseases = pd.read_csv(competitive.FOLDER / "studies.csv").study
    names = ["leukaemia", "Pickrell", "influenza", *diseases]
    for name, counts in zip(names, in_parallel(real, [(name, 100) for name in names]), strict=True):
        verdict(f"{name} {dict(counts) or ''}", counts["any"], most=2, unit="%")
