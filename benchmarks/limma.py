"""limma's `fry` and `camera`, the baselines of screens."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

_SCRIPT = """
suppressMessages(library(limma))
design <- as.matrix(read.table("design.txt"))
y <- matrix(readBin("y.bin", "double", file.size("y.bin") / 8), ncol = nrow(design))
sets <- lapply(strsplit(readLines("sets.txt"), " "), as.integer)
took <- system.time(found <- {test}(y, sets, design, ncol(design), sort = FALSE))
cat(took[["elapsed"]], found${column})
"""


def _installed():
    command = ["Rscript", "-e", "library(limma); library(statmod)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def missing():
    """Whether limma is absent, or would be slowed by R's own BLAS, which it then says."""
    absent = "openblas" not in blas().lower()
    if absent:
        packages = "r-bioc-limma, r-cran-statmod and libopenblas0"
        print(f"  limma with OpenBLAS is not installed (Debian: {packages})")
    return absent


def blas():
    """The library that R multiplies with. `fry` is up to three times as fast with a tuned one."""
    command = ["Rscript", "-e", 'cat(extSoftVersion()[["BLAS"]])']
    return subprocess.check_output(command, text=True) if _installed() else "none"


class Found(NamedTuple):
    seconds: float
    """Of the test alone, with the matrix already in R's memory."""
    pvalues: np.ndarray


def fry(x, sets, design=None):
    """The mixed p-values, which like ours take shifts of either sign."""
    return _run("fry", "PValue.Mixed", x, sets, design)


def camera(x, sets, design):
    """The competitive p-values, with camera's defaults."""
    return _run("camera", "PValue", x, sets, design)


def _run(test, column, x, sets, design):
    """Test the last column of ``design``, which by default is an intercept alone."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        x.astype(np.float64).tofile(folder / "y.bin")
        np.savetxt(folder / "design.txt", np.ones(len(x)) if design is None else design)
        lines = (" ".join(map(str, np.add(members, 1))) + "\n" for members in sets)
        (folder / "sets.txt").write_text("".join(lines))
        (folder / "test.R").write_text(_SCRIPT.format(test=test, column=column))
        done = subprocess.run(["Rscript", "test.R"], cwd=folder, capture_output=True, check=True)
    seconds, *pvalues = map(float, done.stdout.split())
    return Found(seconds, np.array(pvalues))
