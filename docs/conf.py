"""Sphinx builds the manual from these pages, the docstrings and the commands' own help."""

import re

import typer.main

import hdsign_dask
from hdsign_dask.cli.main import app

project, release = "hdsign-dask", hdsign_dask.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"hdsign-dask {release}"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
default_role = "py:obj"
autodoc_typehints = "none"
napoleon_use_rtype = napoleon_use_param = False


def api_reference():
    """Return an entry for each public name."""
    lines = []
    for name in sorted(hdsign_dask.__all__, key=lambda name: (name[0].isupper(), name)):
        if isinstance(getattr(hdsign_dask, name), type):
            lines += [f".. autoclass:: hdsign_dask.{name}", "   :members:"]
        elif name != "__version__":
            lines += [f".. autofunction:: hdsign_dask.{name}"]
    return "\n".join(["```{eval-rst}", *lines, "```"])


def command_reference():
    """Return each command with a table of its arguments and flags."""
    lines = []
    for name, command in typer.main.get_command(app).commands.items():
        lines += [f"## hdsign {name}", "", command.help, ""]
        lines += ["| Argument or flag | Default | Meaning |", "|---|---|---|"]
        for one in command.params:
            names = [*one.opts, *one.secondary_opts]
            shown = ", ".join(f"`{each if each[0] == '-' else each.upper()}`" for each in names)
            default = "" if one.default is None or one.default is False else f"`{one.default}`"
            meaning = re.sub(r"([|*_<])", r"\\\1", one.help or "")
            lines.append(f"| {shown} | {default} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def fill_in(_app, page, source):
    """Add what comes from the code to the end of its page."""
    if page in GENERATED:
        source[0] += f"\n{GENERATED[page]()}\n"


GENERATED = {"api": api_reference, "commands": command_reference}


def setup(sphinx):
    sphinx.connect("source-read", fill_in)
