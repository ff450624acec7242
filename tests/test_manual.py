"""The manual's commands and Python work as printed, they print what it says, and its links lead somewhere.

A command is a line of a `sh` block, or an indented line that starts with a program's name. Any other indented block is
printed output, or else a formula. Each page runs from top to bottom in one folder, in this process and so on one rank.
The README runs in a real shell, under the real mpirun.
"""

import os
import re
import shlex
import sys
import textwrap
from pathlib import Path

import pytest
import typer.main

from sympim_mpi.cli.app import app
from sympim_mpi.deck.table import headers

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
GUIDES = sorted(set((ROOT / "docs").glob("*.md")) - {ROOT / "docs/index.md"})  # that is the site's navigation

_STARTS = r"(?:[A-Z_0-9]+=\S|sympim-mpi |mpirun |srun |sbatch |qsub |python |pip |apt-get |launch/|\.ci/)"
_BLOCK = re.compile(rf"^```(\w*)\n(.*?)^```|^(    {_STARTS}(?:\\\n|[^\n])*)", re.S | re.M)
_COMMAND = re.compile(r"cat > (\S+) <<'END'\n(.*?\n)END$|(\S(?:\\\n|[^\n])*)", re.S | re.M)
_PROGRAM = re.compile(r"(?:(?:mpirun|srun) -n \d+ )?(?:sympim-mpi|\S*python -m sympim_mpi)(?= |$)")

_INDENTED = re.compile(r"(?<=\n\n)(?:    .*\n)+")
_FORMULA = re.compile(r" = | → |×")

# Files that a page must leave.
MADE = {
    "import.md": ["erl.maps", "results/erl/summary.json"],
    "klystrons.md": ["results/transfer/scan.png"],
    "lattices.md": ["results/racetrack/route.png", "results/channel/route.csv"],
    "plots.md": ["results/breakup/growth.png"],
    "python.md": ["results/from-python/summary.json", "charges.pdf"],
    "rings.md": ["results/ring/turns.png", "results/settled/profiles.png"],
    "scans.md": ["results/return-time/scan.png", "results/driven_train/scan.png"],
    "threshold.md": ["results/erl-seeds/scan.png"],
    "tutorial.md": ["results/train/rf.png", "results/mine/report.html", "results/mine/beam.h5"],
    "wake.md": ["results/elliptical_cavity/wake.sdds"],
}
# A page that goes on with the files of another.
CONTINUES = {"import.md": "threshold.md"}
NEEDS_PROGRAMS = {"import.md"}
# Long scans are parsed as printed, and run with fewer cases.
SHORTER = {
    "11.31ns:39": "11.31ns:3",
    "4e6:7:log": "4e6:2:log",
    "400kHz:11": "400kHz:2",
    "40mm:5": "40mm:2",
    "--seeds 200": "--seeds 3",
    "--seeds 20": "--seeds 2",
    "1kW:16:log": "1kW:2:log",
    "10:9:log": "10:2:log",
    "2.6:11": "2.6:2",
}


def steps_of(page):
    """The page's ("file", name, text), ("python", text) and ("shell", line), in order."""
    for language, text, indented in _BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "toml" and (named := re.match(r"# (\S+\.toml)\n", text)):
            yield "file", named[1], text
        elif language == "python":
            yield "python", text
        elif language == "sh" or indented:
            for name, content, line in _COMMAND.findall(text or textwrap.dedent(indented)):
                yield ("file", name, content) if name else ("shell", line.replace("\\\n", " "))


def unprinted(page_text, printed):
    """The lines that the page gives as output, but that were not printed. Only the widths of columns may differ."""
    blocks = _INDENTED.findall(_BLOCK.sub("", re.sub(r"```.*?```", "", page_text, flags=re.S)))
    shown = [" ".join(line.split()) for block in blocks if not _FORMULA.search(block) for line in block.splitlines()]
    printed = f" {' '.join(printed.split())} "
    return [line for line in shown if line not in ("", "...") and f" {line} " not in printed]


def parse(arguments):
    """Check a command's arguments against its real options, without running it."""
    if arguments:
        name, *rest = arguments
        typer.main.get_command(app).commands[name].make_context(name, rest)


def check_for_a_site(line):
    """What can be checked of a line that needs a scheduler, an installation or a quiet machine."""
    words = shlex.split(line, comments=True)
    scripts = [word for word in words if word.startswith(("launch/", "benchmarks/", ".ci/"))]
    assert scripts or words[0] in ("apt-get", "pip"), f"no test runs this: {line}"
    for script in scripts:
        source, after = (ROOT / script).read_text(encoding="utf-8"), words[words.index(script) + 1 :]
        if script == "launch/slurm-scan.sbatch":
            parse(["scan", after[0], "--output", *after[1:]])
        else:
            names = re.findall(r"\b([A-Z][A-Z_0-9]+)=", line) + [word for word in after if word.startswith("--")]
            assert [name for name in names if name not in source] == [], line


def run_line(line, cli):
    """Run a line of the shell, and return what it printed."""
    program = _PROGRAM.match(line)
    if not program:
        check_for_a_site(line)
        return ""
    rest, _, target = line[program.end() :].partition(" > ")
    parse(arguments := shlex.split(rest, comments=True))
    for long, short in SHORTER.items():
        rest = rest.replace(long, short)
    result = cli(*shlex.split(rest, comments=True))
    assert result.returncode == (75 if "--stop-after" in arguments else 0), f"{line}\n{result.stdout}{result.stderr}"
    assert "warning:" not in result.stderr, f"{line}\n{result.stderr}"
    if target:
        Path(target.split()[0]).write_text(result.stdout, encoding="utf-8")
    return result.stdout


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.programs] if page.name in NEEDS_PROGRAMS else [])
        for page in GUIDES
    ],
)
@pytest.mark.filterwarnings("error::sympim_mpi.ModelWarning")
def test_a_page_runs_from_top_to_bottom(page, cli, capfd):
    printed, variables = "", {}
    earlier = steps_of(page.with_name(CONTINUES[page.name])) if page.name in CONTINUES else []
    for kind, *content in [*(step for step in earlier if step[0] == "file"), *steps_of(page)]:
        if kind == "file":
            Path(content[0]).write_text(content[1], encoding="utf-8")
        elif kind == "python":
            exec(compile(content[0], page.name, "exec"), variables)
            printed += capfd.readouterr().out
        else:
            printed += run_line(content[0], cli)
    stale = unprinted(page.read_text(encoding="utf-8"), printed)
    assert not stale, f"The page gives {stale}, but its commands print:\n{printed}"
    assert [name for name in MADE.get(page.name, []) if not Path(name).exists()] == []


def test_a_stale_output_would_be_noticed():
    page = (
        "Run it:\n\n    sympim-mpi run default\n\nIt prints:\n\n    Gain  46 keV\n    ...\n    Lost  1\n\n    a = b\n"
    )
    assert unprinted(page, "Gain      46 keV\nSteps 7\nLost 1\n") == []
    assert unprinted(page, "Gain      47 keV\nSteps 7\nLost 12\n") == ["Gain 46 keV", "Lost 1"]


def test_the_readme_runs_in_a_shell(mpirun, tmp_path):
    (tmp_path / "launch").symlink_to(ROOT / "launch")
    script = []
    for kind, *content in steps_of(README):
        if kind == "file":
            (tmp_path / content[0]).write_text(content[1], encoding="utf-8")
        else:
            # The tests must not start themselves.
            script.append(content[0].replace("launch/test", "launch/test --version"))
    shell = "import os, sys; os.execvp('bash', ['bash', '-ec', sys.argv[1]])"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = mpirun.start("-c", shell, "\n".join(script), ranks=None, env={"PATH": path}).wait(600)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "warning:" not in result.stderr
    assert "Energy gain" in result.stdout
    assert unprinted(README.read_text(encoding="utf-8"), result.stdout) == []
    assert (tmp_path / "results/default/beam.h5").exists() and (tmp_path / "results/pillbox/report.html").exists()


@pytest.mark.parametrize(
    "line",
    [
        "sympim-mpi run my.toml --no-such-flag",
        "sbatch launch/slurm-scan.sbatch deck.toml out --seed 3",
        "NO_SUCH_SETTING=1 launch/site-environment",
        "python benchmarks/no_such_script.py",
        "sympim run default",
    ],
)
def test_a_wrong_command_would_be_noticed(line, cli):
    with pytest.raises(Exception, match=r"No such|NO_SUCH|no test runs"):
        run_line(line, cli)


@pytest.mark.parametrize("page", [README, *GUIDES], ids=lambda page: page.name)
def test_excerpts_of_decks_use_keys_that_exist(page):
    keys = {name for table in headers() for name in table.model_fields}
    for excerpt in re.findall(r"^```toml\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
        without_lines = re.sub(r"^\[lines\].*?(?=^\[|\Z)", "", excerpt, flags=re.S | re.M)
        assert set(re.findall(r"(?:^|[{,] )(\w+) = ", without_lines, re.M)) <= keys


@pytest.mark.parametrize("page", [README, *GUIDES], ids=lambda page: page.name)
def test_links_lead_to_pages_and_headings(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert heading in [re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in headings]


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\(docs/([^)#]*)", README.read_text(encoding="utf-8"))
    assert [page.name for page in GUIDES if page.name not in linked] == []
