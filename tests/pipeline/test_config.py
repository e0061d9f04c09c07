import configparser
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from hdsign_dask import InputError
from hdsign_dask.pipeline import config
from hdsign_dask.pipeline.clusters import batch
from tests.helpers import ROOT
from tests.pipeline.support import write_pipeline

SLURM = {"kind": "slurm", "cores": 2, "memory": "4GB"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"screns": []}, "unknown key 'screns'. The nearest is 'screens'"),
        ({"tests": [{}, {"wieght": "sign"}]}, r"'tests\[1\].wieght'. The nearest is 'weight'"),
        (
            {"input": {"simulate": {"n_sample": 3}}},
            "'input.simulate.n_sample'. The nearest is 'n_samples'",
        ),
        ({"cluster": SLURM | {"waltime": "1h"}}, "'cluster.waltime'. The nearest is 'walltime'"),
        ({"cluster": {"kind": "local", "cls": "os.system"}}, "unknown key 'cluster.cls'"),
        ({"cluster": {"kind": "os.system"}}, "'slurm'"),
        ({"cluster": {"cores": 1}}, "'cluster.kind' is missing"),
        ({"cluster": SLURM | {"memory": 16000}}, "cluster.memory: .*with a unit"),
        ({"cluster": SLURM | {"walltime": 43200}}, "cluster.walltime: a time needs its unit"),
        ({"cluster": SLURM | {"queue": "a\nrm -r x"}}, "cluster.queue"),
        ({"cluster": "absent.yaml"}, "absent.yaml does not exist"),
        ({"output": None}, "'output' is missing"),
        ({"input": "absent.zarr"}, "input.path: .*absent.zarr does not exist"),
        ({"tests": [{"weight": "optimum"}]}, r"tests\[0\]: .*Did you mean 'optimal'"),
        ({"tests": [{"n_resamples": "many"}]}, r"tests\[0\].n_resamples: .*integer.*'many'"),
        ({"tests": [{"name": "../up"}]}, r"tests\[0\].name"),
        ({"tests": [{"name": "Modules"}]}, "a name of its own"),
        ({"screens": [{}]}, r"screens\[0\]: Give exactly one"),
        ({"tests": None, "screens": None}, "at least one"),
    ],
)
def test_an_error_names_the_key_before_any_work(hdsign, tmp_path, keys, words):
    pipeline = write_pipeline(tmp_path / "p.yaml", **keys)
    with pytest.raises(InputError, match=words):
        config.load(pipeline)
    hdsign("run", pipeline, code=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: [1\nb: 2", "line 2"),
        ("a: 1\na: 2", "duplicate key"),
        ("- a", "keys"),
        ("a: !!python/name:os.system", "line 1"),
    ],
)
def test_bad_yaml(tmp_path, text, words):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=words):
        config.load(tmp_path / "p.yaml")


def test_yaml_is_read_as_version_1_2(tmp_path):
    text = (
        "kind: slurm\r\ncores: 1\r\nmemory: 1GB\r\nwalltime: 12:00:00\r\nqueue: no\r\nprologue: "
        "module load x\r\n"
    )
    (tmp_path / "c.yaml").write_bytes(text.encode("utf-16"))
    script = batch.worker_script(
        config.load_cluster(tmp_path / "c.yaml"), "tcp://x", "w", None, tmp_path
    )
    assert {"#SBATCH -t 12:00:00", "#SBATCH -p no", "module load x"} <= set(script.splitlines())


def test_paths_are_relative_to_their_file(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("table.csv", "sub/ca.pem"):
        (tmp_path / name).touch()
    (tmp_path / "sub/c.yaml").write_text(
        "{kind: scheduler, address: 'tls://x', tls: {ca_file: ca.pem, cert: ca.pem}}"
    )
    parsed = config.load(
        write_pipeline(tmp_path / "p.yaml", input="table.csv", cluster="sub/c.yaml")
    )
    assert (Path(parsed.input.path), parsed.output.path) == (
        tmp_path / "table.csv",
        tmp_path / "out",
    )
    assert parsed.cluster.tls.ca_file == tmp_path / "sub/ca.pem"


@pytest.mark.parametrize(
    ("kind", "directives"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=4", "#SBATCH --mem=15G", "#SBATCH -t 02:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=4:mem=15GB", "#PBS -l walltime=02:00:00"]),
        ("sge", ["#$ -pe smp 4", "#$ -l m_mem_free=3815M", "#$ -l h_rt=02:00:00"]),
        ("lsf", ["#BSUB -n 4", "#BSUB -M 16000000", "#BSUB -W 120"]),
    ],
)
def test_the_job_scripts_of_each_batch_system(hdsign, tmp_path, kind, directives):
    pipeline = write_pipeline(tmp_path / "p.yaml")
    out = hdsign(
        "submit", pipeline, "--cluster", ROOT / "cluster_configs" / f"{kind}.yaml", "--dry-run"
    ).out
    assert set(directives) <= set(out.splitlines())
    for words in (
        "route: wide",
        "reads:",
        "memory:",
        "--protocol tls",
        "--lifetime",
        "--dashboard-address 127.0.0.1:0",
    ):
        assert words in out
    assert shlex.join([sys.executable, "-m", "hdsign_dask", "run", str(pipeline)]) in out
    assert not (tmp_path / "out").exists()


def test_paths_in_a_job_script_stay_text(tmp_path):
    nasty = tmp_path / "a b $(touch x) `touch y` ;'\"%s"
    nasty.mkdir()
    (nasty / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (nasty / "python").chmod(0o755)
    cluster = config.load(
        write_pipeline(
            tmp_path / "p.yaml",
            cluster=SLURM | {"python": str(nasty / "python"), "local_directory": str(nasty)},
        )
    ).cluster
    for script in (
        batch.driver_script(cluster, "n", [str(nasty)], nasty),
        batch.worker_script(cluster, "tls://x", "w", nasty / "k", nasty),
    ):
        subprocess.run(["bash"], input=script, text=True, cwd=tmp_path, check=True)
    logs = [path.read_text().splitlines() for path in sorted(nasty.glob("*.log"))]
    assert [str(nasty) in lines for lines in logs] == [True, True]
    assert str(nasty / "k") in logs[1]
    assert sorted(path.name for path in tmp_path.iterdir()) == [nasty.name, "p.yaml"]


def test_the_shipped_clusters_and_schedules_parse():
    kinds = {
        config.load_cluster(path, check_files=False).kind
        for path in (ROOT / "cluster_configs").iterdir()
    }
    assert kinds == {"local", "slurm", "pbs", "sge", "lsf", "scheduler"}
    folder, units = ROOT / "pipelines" / "schedules", configparser.ConfigParser()
    units.read([folder / "hdsign.service", folder / "hdsign.timer"])
    assert units["Timer"]["OnCalendar"]
    commands = [
        units["Service"]["ExecStart"],
        *(
            (folder / name).read_text().splitlines()[-1].split(maxsplit=5)[5]
            for name in ("crontab", "scrontab")
        ),
    ]
    assert all(
        command.startswith("/") and " -m hdsign_dask run /" in command for command in commands
    )
    assert YAML().load(folder / "kubernetes-cronjob.yaml")["spec"]["concurrencyPolicy"] == "Forbid"
