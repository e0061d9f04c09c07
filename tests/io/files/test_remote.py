"""Servers as they are, on loopback."""

import contextlib
import http.server
import shutil
import threading
import traceback
from collections import Counter
from functools import partial

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import hdsign_dask as hd
from hdsign_dask.errors import RunError
from hdsign_dask.io.files import remote
from tests.helpers import assert_same, heavy

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
X = xr.DataArray(heavy(40, 6), {"dose(mg)%": ("sample", np.arange(40))}, ("sample", "feature"), "x")


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Python's server ignores Range. ``answer(path, times asked)`` may give an error code."""
    monkeypatch.setattr(remote, "PAUSES", (0.01,) * 3)
    with contextlib.ExitStack() as stack:

        def start(answer=lambda *_: None, absent=404, lists=True):
            asked = Counter()

            class Handler(http.server.SimpleHTTPRequestHandler):
                def send_head(self):
                    asked[self.path] += 1
                    code = answer(self.path, asked[self.path])
                    return self.send_error(code) if code else super().send_head()

                def list_directory(self, path):
                    return super().list_directory(path) if lists else self.send_error(404)

                def send_error(self, code, *more):
                    super().send_error(absent if code == 404 else code)

                def log_message(self, *_):
                    pass

            server = http.server.ThreadingHTTPServer(
                ("127.0.0.1", 0), partial(Handler, directory=tmp_path)
            )
            stack.enter_context(server)
            threading.Thread(target=server.serve_forever, args=[0.01]).start()
            stack.callback(server.shutdown)
            return f"http://127.0.0.1:{server.server_port}"

        yield start


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("server", [{}, {"lists": False}, {"lists": False, "absent": 403}])
def test_stale_metadata_odd_names_and_empty_chunks(serve, tmp_path, zarr_format, server):
    x = X.where(X.sample >= 10)
    x[:20].chunk(sample=10).to_zarr(tmp_path / "c", zarr_format=zarr_format)
    index = tmp_path / "c" / (".zmetadata" if zarr_format == 2 else "zarr.json")
    stale = index.read_bytes()
    x[20:].to_zarr(tmp_path / "c", append_dim="sample")
    index.write_bytes(stale)
    found = hd.open_cohort(f"{serve(**server)}/c")
    np.testing.assert_array_equal(found, x)
    np.testing.assert_array_equal(found["dose(mg)%"], range(40))


def test_our_own_store_behind_any_url(serve, tmp_path):
    store = hd.simulate(tmp_path / "c", n_samples=12, n_features=120, chunks=(12, 50))
    fsspec.filesystem("memory").put(str(store), "/cohort.zarr", recursive=True)
    for url in ("memory://cohort.zarr", store.as_uri(), f"{serve(lists=False)}/c"):
        assert_same(hd.sign_test(url, by="group"), hd.sign_test(store, by="group"))


def test_a_refused_chunk_is_not_taken_for_an_empty_one(serve, tmp_path):
    X.to_zarr(tmp_path / "c")
    with pytest.raises(hd.InputError, match="403"):
        hd.sign_test(f"{serve(lambda path, _: 403 * ('/x/c/' in path))}/c")
    with pytest.raises(hd.InputError, match="denied"):
        hd.open_cohort(f"{serve(lambda *_: 403)}/c")


def test_passing_failures_are_tried_again_and_lasting_ones_blame_the_server(serve, tmp_path):
    expected = hd.sign_test(hd.simulate(tmp_path / "c", n_samples=10, n_features=50)).z
    assert hd.sign_test(f"{serve(lambda _, times: 503 * (times < 3))}/c").z == expected
    with pytest.raises(RunError, match=r"503.*try again later"):
        hd.sign_test(f"{serve(lambda path, _: 503 * ('data/c/' in path))}/c")


def test_shards_without_ranges_a_zip_and_a_cache(serve, tmp_path):
    zarr.create_array(tmp_path / "a" / "c", data=X.values, chunks=(10, 2), shards=(40, 6))
    shutil.make_archive(tmp_path / "all", "zip", tmp_path / "a")
    url = serve()
    for location in (f"{url}/a/c", f"{url}/all.zip", f"simplecache::{url}/a/c"):
        store = remote.RemoteStore(location)
        np.testing.assert_array_equal(zarr.open_array(store, mode="r")[12:15, 2:4], X[12:15, 2:4])
        np.testing.assert_array_equal(hd.open_cohort(location), X)


def test_a_remote_cohort_that_is_replaced_is_noticed(serve, tmp_path):
    hd.simulate(tmp_path / "c", n_samples=10, n_features=50)
    x = hd.open_cohort(f"{serve()}/c")
    hd.simulate(tmp_path / "c", n_samples=10, n_features=50, rng=1, overwrite=True)
    with pytest.raises(hd.InputError, match="open it again"):
        hd.sign_test(x)


@pytest.mark.parametrize("lists", [True, False])
def test_a_signed_store_opens_and_its_metadata_is_not_fetched_for_each_chunk(
    serve, tmp_path, lists
):
    store, asked = hd.simulate(tmp_path / "c", n_samples=10, n_features=400, chunks=(10, 10)), []

    def answer(path, times):
        asked.append(path)
        return (
            403 if not path.endswith("?sig=a%2Fb%3D&e=1") else 522 * ("/0/7" in path and times < 2)
        )

    x = hd.open_cohort(f"{serve(answer, lists=lists)}/c?sig=a%2Fb%3D&e=1")
    asked.clear()
    assert_same(hd.sign_test(x), hd.sign_test(store))
    assert sum("zarr.json" in path for path in asked) <= 2 < 40 <= len(asked)


def test_a_store_that_is_replaced_between_two_reads_is_noticed(serve, tmp_path):
    hd.simulate(tmp_path / "c", n_samples=10, n_features=50)
    hd.sign_test(x := hd.open_cohort(f"{serve()}/c"))
    hd.simulate(tmp_path / "c", n_samples=10, n_features=50, rng=1, overwrite=True)
    with pytest.raises(hd.InputError, match="open it again"):
        hd.sign_test(x[:, :30] * 2)


@pytest.mark.parametrize(
    ("where", "code"), [("", 401), ("", 404), ("data/c/", 400), ("data/c/", 503), ("?", 0)]
)
def test_no_secret_of_a_url_is_shown_or_stored(serve, hdsign, tmp_path, where, code):
    hd.simulate(tmp_path / "c", n_samples=10, n_features=50)
    host, secret = serve(lambda path, _: code * (where in path)).partition("//")[2], "Hunter2"
    url = f"http://me:{secret}@{host}/c?token={secret}"
    (tmp_path / "p.yaml").write_text(f"input: '{url}'\ntests: [{{}}]\noutput: out")
    shown = hdsign("run", "p.yaml", code={0: 0, 503: 1}.get(code, 2)).err
    if code:
        with pytest.raises((hd.InputError, RunError)) as caught:
            hd.sign_test(url)
        shown += "".join(traceback.format_exception(caught.value))
    assert secret not in shown
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert [path for path in files if secret.encode() in path.read_bytes()] == []
