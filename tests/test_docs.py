"""The examples in the manual run, and the manual names the whole interface."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import hdsign_dask as hd
from tests.helpers import ROOT
from tests.released.test_promises import command_interface, yaml_interface

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(python|console)", page.read_text())],
    ids=lambda page: page.name,
)
def test_examples_run(hdsign, page):
    """Python blocks run in order. In a console block, the lines below a command must be printed.

    A YAML block whose first line names a file is saved as that file. Blocks marked sh do not run.
    """
    for folder in ("pipelines", "cluster_configs"):
        shutil.copytree(ROOT / folder, folder)
    names = {}
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(text, names)
        elif language == "yaml" and text.startswith("# "):
            Path(text.split()[1]).write_text(text)
        elif language == "console":
            for session in text.replace("\\\n", "").split("$ hdsign ")[1:]:
                command, *shown = session.splitlines()
                done = hdsign(*shlex.split(command))
                printed = " ".join((done.out + done.err).split())
                for line in shown:
                    assert " ".join(line.removesuffix("...").split()) in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_whole_interface_is_documented():
    manual = " ".join(page.read_text() for page in PAGES)
    flags = {
        flag for flags in command_interface().values() for flag in flags if flag.startswith("--")
    }
    keys = {key for keys in yaml_interface().values() for key in keys}
    aliases = {"--annotation", "--features"}
    wanted = {*hd.__all__, *keys, *flags} - aliases
    assert {
        name for name in wanted if name not in manual and name[2:].replace("-", "_") not in manual
    } == set()
