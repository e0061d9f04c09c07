import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote

import pytest

import hdsign_dask as hd
from tests.pipeline.support import write_pipeline

NAMES = [
    "</script><script>document.title='hacked'</script>",
    "<img src=x onerror=alert(1)>",
    r"$\frac$ & 漢",
    "plain",
]


@pytest.fixture
def page(hdsign, tmp_path, monkeypatch):
    monkeypatch.setattr("hdsign_dask.analysis.report.page.MOST_ROWS", 30)
    hd.simulate("c.zarr", n_samples=24, n_features=200, shift=2)
    rows = [
        "\t".join([name, "", *(f"feature{i:03}" for i in range(50 * at, 50 * at + 9))])
        for at, name in enumerate(NAMES)
    ]
    Path("sets.gmt").write_text("\n".join(rows), encoding="utf-8")
    screens = [
        {"name": "named", "sets": "sets.gmt", "by": "group"},
        {"name": "windows", "window": 5},
    ]
    hdsign("run", write_pipeline(tmp_path / "p.yaml", input="c.zarr", tests=None, screens=screens))
    return Path("out/latest/report.html").resolve()


def test_one_file_with_every_part_and_names_escaped(page):
    html = page.read_text(encoding="utf-8")
    assert all(
        source.startswith(("data:", "#")) for source in re.findall(r'(?:src|href)="([^"]*)"', html)
    )
    assert not any(name in html for name in NAMES[:2])
    for words in (
        "QQ plot",
        "Effect against",
        "Heat map",
        "Manhattan",
        "Sample radii",
        "two sign axes",
        "The strongest tests",
        "leading 30 of 40 rows",
    ):
        assert words in html
    table = json.loads(re.search(r'application/json">(.*?)</script>', html)[1])
    first = dict(zip(table["columns"], table["rows"][0], strict=False))
    x = hd.open_cohort("c.zarr")[:, :9]
    leading = (
        hd.contributions(x, by="group")
        .contribution.sel(group=first["group"])
        .to_series()
        .nlargest(4)
    )
    assert (first["set"], first["leading_up"]) == (NAMES[0], ", ".join(leading.index))


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs Chromium")
def test_the_table_sorts_filters_and_pages_in_a_browser(page, tmp_path):
    clicks = """<script>
      const [named, windows] = document.querySelectorAll(".results"), seen = [];
      const note = (box) => seen.push(box.querySelector("td").textContent);
      note(named);
      windows.querySelector("th button").click(); note(windows);
      windows.querySelectorAll(".controls button")[1].click();
      seen.push(windows.querySelector("span").textContent);
      const filter = named.querySelector("input");
      filter.value = "PLAIN"; filter.oninput(); note(named);
      document.body.textContent = encodeURIComponent(JSON.stringify([...seen, document.title]));
    </script>"""
    (tmp_path / "clicked.html").write_text(
        page.read_text(encoding="utf-8") + clicks, encoding="utf-8"
    )
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "dump-dom",
    ]
    flags += [f"user-data-dir={tmp_path / 'profile'}", *["no-sandbox"] * (os.geteuid() == 0)]
    done = subprocess.run(
        ["chromium", *(f"--{flag}" for flag in flags), (tmp_path / "clicked.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    *seen, title = json.loads(unquote(re.search("<body>(.*?)</body>", done.stdout, re.S)[1]))
    assert seen == [NAMES[0], "0-5", "13 to 24 of 30", "plain"]
    assert title.startswith("p: run")


def test_commands_write_a_report_with_their_warnings(hdsign):
    hd.simulate(
        "c.zarr", n_samples=24, n_features=200, difference=-2, shifted=0.25, confounding=0.01
    )
    Path("sets.gmt").write_text("a\t\t" + "\t".join(f"feature{i:03}" for i in range(9)))
    screen = "screen", "c.zarr", "--compare", "group", "--report", "r.html"
    assert "Direction: down 1" in hdsign(*screen, "--sets-by", "module", "--leading", 3).out
    table = json.loads(
        re.search(r'application/json">(.*?)</script>', Path("r.html").read_text())[1]
    )
    assert table["columns"][:4] == ["set", "direction", "mean_shift", "95% interval"]
    assert table["rows"][0][1] == "down"
    assert "leading_down" in table["columns"]
    hdsign(*screen, "--sets", "sets.gmt", "--min-size", 20)
    assert "No set is tested" in Path("r.html").read_text()
    hdsign("test", "c.zarr", "--compare", "age", "--report", "r.html")
    assert "two sign axes" in Path("r.html").read_text()
    Path("mine.html").write_text("precious")
    assert "--overwrite" in hdsign("test", "c.zarr", "--report", "mine.html", code=2).err
    assert ".html" in hdsign("test", "c.zarr", "--report", "r.csv", code=2).err
    assert Path("mine.html").read_text() == "precious"
