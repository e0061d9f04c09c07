"""Data as measured: counts, single cells, gaps, and the weights on the influenza study."""

import warnings
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from scipy import sparse

import hdsign_dask as hd
from benchmarks import comparison_size
from benchmarks.harness import (
    BUDGET,
    DATA,
    REFERENCE,
    check_peak,
    command,
    has_data,
    in_parallel,
    measure,
    race,
    sized,
    verdict,
)
from hdsign_dask.engine.blocks.stored_array import StoredArray
from tests.helpers import two_groups

COUNTS = sized((1000, 200_000), (500, 100_000))
CELLS = sized((200_000, 20_000), (20_000, 20_000))


def needs_data(case):
    return lambda: has_data() and case()


def said(function, *arguments, **options):
    """The result, and the first words of each warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, {" ".join(str(one.message).split()[:4]) for one in caught}


@cache
def pickrell():
    counts = pd.read_csv(REFERENCE / "pickrell_counts.csv.gz", index_col=0).T
    symbols = pd.read_csv(REFERENCE / "pickrell_genes.csv", index_col=0).Symbol.reindex(
        counts.columns
    )
    return counts.to_numpy(), symbols.to_numpy(object), hd.read_sets(REFERENCE / "hallmark.gmt")


def thinned(seed):
    """The share of the sets rejected, and the warnings, for each design with and without counts."""
    (counts, symbols, sets), rng = pickrell(), np.random.default_rng(seed)
    counts = rng.permutation(counts)[:68]
    counts[34:] = rng.binomial(counts[34:], 0.4)
    coords = {"symbol": ("feature", symbols), "half": ("sample", two_groups(68))}
    x = xr.DataArray(
        counts, coords | {"pair": ("sample", np.arange(68) % 34)}, ("sample", "feature")
    )
    found = {}
    for name, values in (("raw", x), ("--counts", said(hd.normalize_counts, x)[0])):
        change = hd.paired_differences(values, subject="pair", visit="half", baseline="a")
        for design, one, compare in (("paired", change, None), ("compared", values, "half")):
            result, words = said(hd.screen, one, sets, match_on="symbol", compare=compare)
            warned = "The values are whole" in words
            found[name, design] = float((result.pvalue <= 0.05).mean()), warned
    return found


@needs_data
def counts_size():
    splits = in_parallel(thinned, [(seed,) for seed in range(50)])
    for name, design in splits[0]:
        shares, warned = np.transpose([split[name, design] for split in splits])
        error = 100 * shares.std() / 50**0.5
        print(f"{name}, {design}: {shares.mean():.1%} ± {error:.1f}; warned in {warned.mean():.0%}")
        if name != "raw":
            verdict("null sets rejected", 100 * shares.mean(), most=7, unit="%")


def count_store():
    path, (n, p) = DATA / f"counts-{COUNTS[0]}x{COUNTS[1]}.zarr", COUNTS
    if not path.exists():
        rng = np.random.default_rng(0)
        array = zarr.create_array(path, shape=(n, p), dtype="f4", chunks=(n, 2000))
        depths = rng.uniform(0.4, 2, (n, 1))
        for at in range(0, p, 2000):
            means = depths * rng.lognormal(3.5, 1.5, 2000)
            array[:, at : at + 2000] = rng.poisson(means * rng.gamma(5, 0.2, (n, 2000)))
    return path


def values_read(*arguments):
    sizes, read = [], StoredArray.__getitem__

    def counted(array, key):
        values = read(array, key)
        sizes.append(values.size)
        return values

    with mock.patch.object(StoredArray, "__getitem__", counted):
        command(*arguments)
    return sum(sizes)


def counts_speed():
    flags = "test", count_store(), "--memory", BUDGET
    plain, counts = measure(values_read, *flags), measure(values_read, *flags, "--counts")
    print(f"{COUNTS}: {plain}; with --counts {counts}")
    verdict("further reads of the store", (counts.value - plain.value) / np.prod(COUNTS), most=3)
    check_peak(counts)


def cells_file():
    """Counts of cells from 40 libraries, 5% filled, written a piece at a time."""
    import anndata
    import h5py

    path, (n, p) = DATA / f"cells-{CELLS[0]}x{CELLS[1]}.h5ad", CELLS
    if not path.exists():
        rng, draft = np.random.default_rng(0), path.with_suffix(".draft")
        obs = pd.DataFrame({"library": rng.integers(0, 40, n)}, map(str, range(n)))
        DATA.mkdir(exist_ok=True)
        anndata.AnnData(obs=obs, var=pd.DataFrame(index=map(str, range(p)))).write_h5ad(draft)
        with h5py.File(draft, "a") as file:
            file.pop("X", None)
            anndata.io.write_elem(file, "X", sparse.csr_matrix((0, p), dtype="f4"))
            for _ in range(n // 2000):
                piece = sparse.csr_matrix(rng.random((2000, p), "f4") < 0.05, dtype="f4")
                piece.data += rng.poisson(1, piece.nnz)
                anndata.io.sparse_dataset(file["X"]).append(piece)
        draft.rename(path)
    return path


def summed_in_pieces(path):
    return hd.sum_samples(path, over="library").values


def summed_whole(path):
    import anndata

    data = anndata.read_h5ad(path)
    members = np.ones(data.n_obs, "f4"), (data.obs.library, np.arange(data.n_obs))
    return (sparse.csr_matrix(members) @ data.X).toarray()


def sum_speed():
    ours, whole = race((summed_in_pieces, cells_file()), (summed_whole, cells_file()))
    np.testing.assert_array_equal(ours.value, whole.value)
    print(f"{CELLS}: in pieces {ours}; loaded whole and multiplied {whole}")
    verdict("in pieces / whole", ours.seconds / whole.seconds, most=2)
    run = measure(command, "test", cells_file(), "--sum", "library", "--counts", "--memory", BUDGET)
    print(f"The whole command, with --counts and a test: {run}")
    check_peak(run)


def with_gaps(kind, share, design, seed, runs=250):
    """P-values of null tests of 30 real probes, or 500; before and after, or two groups."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, 2])
    first = {"paired": 20, "20 against 20": 20, "10 against 30": 10}[design]
    x = comparison_size.real(rng, runs, 40, 500 if "500" in kind else 30)
    chances = rng.random(x.shape)
    if kind == "the lowest values":
        chances = x + rng.normal(size=(runs, 1, x.shape[2]))
        share = np.quantile(chances, share)
    elif kind == "in one group only":
        chances[:, first:] = 1
    x[chances < share] = np.nan
    options = {"sample_dim": 1, "feature_dim": 2, "nan_policy": "omit_values", "rng": seed}
    if design == "paired":
        return hd.sign_test(x[:, :20] - x[:, 20:], **options).pvalue.values
    return hd.sign_test(x, compare=two_groups(40, first), **options).pvalue.values


@needs_data
def gaps():
    designs = ("paired", "20 against 20", "10 against 30")
    print(f"Per cent of 5,000 null tests rejected at 0.05: {', '.join(designs)}")
    kinds = [("at random", share) for share in (0.05, 0.2, 0.4)] + [("at random, 500 probes", 0.4)]
    worst, untested = 0, 0
    for kind, share in [*kinds, ("the lowest values", 0.2), ("in one group only", 0.2)]:
        found = [
            np.hstack(in_parallel(with_gaps, [(kind, share, design, s) for s in range(20)]))
            for design in designs
        ]
        rates = 100 * np.mean(np.array(found) <= 0.05, axis=1)
        print(*(f"{rate:5.1f}" for rate in rates), f"| {share:.0%} missing, {kind}")
        worst, untested = max(worst, *rates * ("random" in kind)), untested + np.isnan(found).sum()
    verdict("the most rejected with values missing at random", worst, most=6, unit="%")
    verdict("tests without a p-value", untested, most=0)


@needs_data
def influenza():
    x = hd.open_cohort(REFERENCE / "flu_change.zarr")
    options = {"sample_dim": "subject", "feature_dim": "gene", "nan_policy": "omit"}
    weights = ["optimal", "sign", "mean", "adaptive"]
    result, words = said(hd.screen, x, REFERENCE / "btm.gmt", weight=weights, **options)
    print(f"{int(result.pvalue.count()) // 4:,} tests; warnings: {words or 'none'}")
    for weight in weights:
        own = result.sel(weight=weight)
        ranks = own.pvalue.sel(hour=60).to_series().rank(method="min")
        print(
            f"{weight}: {int((own.pvalue_adjusted <= 0.05).sum()):,} hits; at hour 60 type I "
            f"interferon ranks {ranks['type I interferon response (M127)']:.0f} of {ranks.count()}"
        )
