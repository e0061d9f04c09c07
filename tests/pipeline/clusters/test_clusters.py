"""A real SLURM, an existing scheduler with TLS, and S3."""

import os
import re
import socket
import ssl
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import LocalCluster, Security

import hdsign_dask as hd
from hdsign_dask.pipeline import cluster_config
from hdsign_dask.pipeline.clusters import connection, tls
from hdsign_dask.pipeline.runs.folder import Runs
from tests.helpers import read_json
from tests.pipeline.support import (
    assert_same_results,
    finish,
    process,
    snapshot,
    wait_for,
    write_pipeline,
)

SLURM = {
    "kind": "slurm",
    "cores": 1,
    "memory": "2GB",
    "min_workers": 2,
    "max_workers": 2,
    "host": "127.0.0.1",
    "startup_timeout": "90s",
}
COMPARED = {"name": "compared", "compare": "group", "alternative": "any"}
TESTS = [{"name": "overall"}, COMPARED]
needs_slurm = pytest.mark.skipif(
    not os.environ.get("HDSIGN_TEST_SLURM"),
    reason="needs a private SLURM: tests/pipeline/with-slurm make test",
)


@pytest.fixture
def local(hdsign, tmp_path, no_report):
    hdsign("run", write_pipeline(tmp_path / "local.yaml", output="local", tests=TESTS))
    return tmp_path / "local"


@needs_slurm
@pytest.mark.parametrize("verb", ["run", "submit"])
def test_slurm_with_tls_workers_matches_the_local_result(hdsign, local, tmp_path, verb):
    output = tmp_path / "out with $pace"
    pipeline = write_pipeline(
        tmp_path / "p.yaml",
        cluster=SLURM | {"driver": {"memory": "2GB"}},
        output=output.name,
        tests=TESTS,
    )
    if verb == "run":
        finish(process("run", pipeline))
    else:
        job = hdsign("submit", pipeline).out.strip()
        wait_for(
            lambda: (
                read_json(hdsign("status", pipeline, "--json").out)["state"]
                in ("finished", "failed")
            )
        )
        assert (output / "job-logs" / f"driver-{job}.log").exists()
    assert_same_results(output, local, ("overall", "compared", "modules"))
    logs = {
        path.stem.split("-")[1]: path.read_text() for path in output.glob("job-logs/worker-*.log")
    }
    assert any(re.search(r"Registered to:\s+tls://127", log) for log in logs.values())
    wait_for(
        lambda: (
            not set(logs) & set(subprocess.check_output(["squeue", "-ho", "%i"], text=True).split())
        )
    )
    assert not list(output.glob(".hdsign/*.pem"))


def assert_turned_away(address):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with socket.create_connection(("127.0.0.1", int(address.rsplit(":")[-1])), 30) as plain:
        try:
            with context.wrap_socket(plain) as secured:
                greeting = secured.recv(100)
        except (ssl.SSLError, ConnectionError):
            greeting = b""
    assert greeting == b""  # A scheduler greets every client that it lets in.


@pytest.mark.parametrize("kind", ["local", pytest.param("slurm", marks=needs_slurm)])
def test_a_client_without_a_certificate_is_turned_away(tmp_path, kind):
    from hdsign_dask.engine.runtime.resources import active_client

    config = (
        cluster_config.Batch(**SLURM)
        if kind == "slurm"
        else cluster_config.Local(kind=kind, workers=1)
    )
    Runs(tmp_path).prepare()
    with connection.connected(config, Runs(tmp_path)):
        for address in (active_client().scheduler.address, *active_client().nthreads()):
            assert address.startswith("tls://")
            assert_turned_away(address)
        sockets = active_client().run(lambda: ssl.SSLContext.sslsocket_class)
        assert {ssl.SSLContext.sslsocket_class, *sockets.values()} == {tls.Socket}


def test_an_existing_scheduler_with_tls(hdsign, local, tmp_path):
    security = Security.temporary()
    for name, text in (("cert", security.tls_client_cert), ("key", security.tls_client_key)):
        Path(name).write_text(text)
    options = {
        "processes": False,
        "protocol": "tls",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=1, security=security, **options) as cluster:
        keys = {"kind": "scheduler", "address": cluster.scheduler_address}
        assert (
            "tls"
            in hdsign("run", write_pipeline(tmp_path / "p.yaml", cluster=keys), code=2).err.lower()
        )
        keys["tls"] = {"ca_file": "cert", "cert": "cert", "key": "key"}
        hdsign("run", write_pipeline(tmp_path / "p.yaml", cluster=keys))
        assert cluster.scheduler.n_tasks > 0
    assert_same_results(tmp_path / "out", local)


def test_a_cohort_on_s3(hdsign, local, tmp_path, monkeypatch):
    from moto.server import ThreadedMotoServer

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in (
        ("EC2_METADATA_DISABLED", "true"),
        ("CONFIG_FILE", os.devnull),
        ("SHARED_CREDENTIALS_FILE", os.devnull),
    ):
        monkeypatch.setenv(f"AWS_{name}", value)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        import boto3

        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        s3 = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=endpoint,
            aws_access_key_id="dummy",
            aws_secret_access_key="dummy-secret",
        )
        s3.create_bucket(Bucket="cohorts")
        options = {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy-secret"}
        pipeline = write_pipeline(
            tmp_path / "p.yaml", input={"path": "s3://cohorts/c.zarr", "storage_options": options}
        )
        for rng, runs in ((1, 1), (0, 2), (0, 2)):
            store = hd.simulate(
                tmp_path / "c.zarr",
                n_samples=24,
                n_features=600,
                shift=1,
                shifted=0.2,
                rng=rng,
                overwrite=True,
            )
            for path, content in snapshot(store).items():
                s3.put_object(
                    Bucket="cohorts", Key=path.relative_to(tmp_path).as_posix(), Body=content
                )
            hdsign("run", pipeline)
            assert len(Runs(tmp_path / "out").finished()) == runs
        url = "s3://cohorts/c.zarr"
        assert "again" not in hd.open_cohort(url, storage_options=options).coords
        group = zarr.open_group(store, use_consolidated=False)
        group.create_array("again", data=np.arange(24), dimension_names=["sample"])
        group["data"].attrs["coordinates"] += " again"
        for path, content in snapshot(store).items():
            s3.put_object(Bucket="cohorts", Key=path.relative_to(tmp_path).as_posix(), Body=content)
        for location, given in ((url, options), (f"simplecache::{url}", {"s3": options})):
            x = hd.open_cohort(location, storage_options=given)
            np.testing.assert_array_equal(x, hd.open_cohort(store))
            assert x.again.values[-1] == 23
        s3.close()
    finally:
        server.stop()
    assert_same_results(tmp_path / "out", local)
    assert not any(b"dummy-secret" in content for content in snapshot(tmp_path / "out").values())
