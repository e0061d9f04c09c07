import os

import pytest


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Puts shell scripts, by their names, in the place of a batch system's commands."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def write(**bodies):
        for name, body in bodies.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
            (tmp_path / name).chmod(0o755)

    return write
