"""The manual's commands and Python work as printed, and its links lead somewhere."""

import os
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    ("page", "printed", "made"),
    [
        ("README.md", "Energy gain", ["results/default/beam.h5", "results/pillbox/report.html"]),
        ("docs/tutorial.md", "465.", ["results/box/report.html", "results/mine/report.html", "results/train/beam.h5"]),
        ("docs/python.md", "47", ["results/from-python/summary.json", "results/charges/scan.csv"]),
        ("docs/lattices.md", "180 MeV", ["results/racetrack/route.png", "results/channel/route.csv"]),
        ("docs/rings.md", "mode 7, +358", ["results/ring/coupled-bunch.png"]),
        ("docs/scans.md", "39 finished", ["results/return-time/scan.png"]),
    ],
)
def test_a_page_runs_from_top_to_bottom(page, printed, made, mpirun, tmp_path):
    (tmp_path / "launch").symlink_to(ROOT / "launch")
    script = []
    for number, (language, text) in enumerate(
        re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)
    ):
        if language == "toml":
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "python":
            (tmp_path / f"{number}.py").write_text(text)
            script.append(f"python {number}.py")
        else:
            # The tests must not start themselves.
            script.append(text.replace("launch/test", "launch/test --version"))
    shell = "import os, sys; os.execvp('bash', ['bash', '-ec', sys.argv[1]])"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = mpirun.start("-c", shell, "\n".join(script), ranks=None, env={"PATH": path}).wait(600)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "warning:" not in result.stderr
    assert printed in result.stdout
    assert [name for name in made if not (tmp_path / name).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_pages_and_headings(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert heading in [re.sub(r"[^\w\- ]", "", own).lower().replace(" ", "-") for own in headings]
