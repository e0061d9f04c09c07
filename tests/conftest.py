import gc
import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
import zarr
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers
from threadpoolctl import threadpool_limits

from hdsign_dask.cli.main import main
from tests.helpers import ROOT

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _short_garbage_collections():
    """Each full collection would otherwise walk through all imported modules and all tests."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def _same_examples_in_any_order():
    """Hypothesis also tries the constants of our modules, as far as earlier tests imported them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(providers, "is_local_module_file", lambda _: False, raising=False)
        yield


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Tests run side by side, and BLAS threads would only fight over the cores."""
    with threadpool_limits(1), pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "1")  # For the processes that tests start.
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of public reference data, which is not part of the repository."""
    folder = Path(os.environ.get("HDSIGN_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "expected.json").exists():
        pytest.skip("the influenza reference data are absent; set HDSIGN_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def expected(data):
    return json.loads((data / "expected.json").read_text())


@pytest.fixture(scope="session")
def expected_designs(data):
    return json.loads((data / "expected_designs.json").read_text())


@pytest.fixture
def hdsign(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as exit_:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert exit_.value.code == code, err
        assert "Traceback" not in err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr("hdsign_dask.pipeline.assembly.page.render", lambda *_: "")


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as running:
        yield running


@pytest.fixture(params=["zarr", "zarrs"])
def codecs(request):
    """Zarr's own codec pipeline, and the one of the extra."""
    config = {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}
    with zarr.config.set(config if request.param == "zarrs" else {}):
        yield request.param
