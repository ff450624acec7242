"""The manual's commands and Python work as printed, and its links lead somewhere.

A command is a line of a `sh` block, or an indented line that starts with a program's name. Each page runs from top to
bottom in one folder, in this process and so on one rank. The README runs in a real shell, under the real mpirun.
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
GUIDES = sorted((ROOT / "docs").glob("*.md"))

_STARTS = r"(?:[A-Z_0-9]+=\S|sympim-mpi |mpirun |srun |sbatch |qsub |python |pip |apt-get |launch/|\.ci/)"
_BLOCK = re.compile(rf"^```(\w*)\n(.*?)^```|^(    {_STARTS}(?:\\\n|[^\n])*)", re.S | re.M)
_COMMAND = re.compile(r"cat > (\S+) <<'END'\n(.*?\n)END$|(\S(?:\\\n|[^\n])*)", re.S | re.M)
_PROGRAM = re.compile(r"(?:(?:mpirun|srun) -n \d+ )?(?:sympim-mpi|\S*python -m sympim_mpi)(?= |$)")

# What a page must print, and files that it must leave.
EXPECTED = {
    "klystrons.md": ("dB", ["results/transfer/scan.png"]),
    "lattices.md": ("180 MeV", ["results/racetrack/route.png", "results/channel/route.csv"]),
    "plots.md": ("", ["results/breakup/growth.png"]),
    "python.md": ("47", ["results/from-python/summary.json", "charges.pdf"]),
    "rings.md": ("99.02 ps", ["results/ring/turns.png", "results/settled/profiles.png"]),
    "scans.md": ("3 finished", ["results/return-time/scan.png", "results/driven_train/scan.png"]),
    "threshold.md": ("2 finished", ["results/erl-seeds/scan.png"]),
    "tutorial.md": ("465.", ["results/train/rf.png", "results/mine/report.html", "results/my-train/beam.h5"]),
    "wake.md": ("0.1199", ["results/elliptical_cavity/wake.sdds"]),
}
# Long scans are parsed as printed, and run with fewer cases.
SHORTER = {
    "11.31ns:39": "11.31ns:3",
    "4e6:7:log": "4e6:2:log",
    "400kHz:11": "400kHz:2",
    "40mm:5": "40mm:2",
    "--seeds 200": "--seeds 3",
    "--seeds 100": "--seeds 2",
    "--seeds 20": "--seeds 2",
    "1kW:16:log": "1kW:2:log",
    "=0.01,0.1,0.5,1,3": "=0.1",
}
# The reader's own files. A command that names one is only parsed.
READERS_OWN = {"my.toml", "deck.toml", "results/first", "simple_erl.maps", "simple_erl.toml"}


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
    rest, _, status = line[program.end() :].partition("|| test $? = ")
    rest, _, target = rest.partition(" > ")
    parse(arguments := shlex.split(rest, comments=True))
    if READERS_OWN.intersection(arguments):
        return ""
    for long, short in SHORTER.items():
        rest = rest.replace(long, short)
    result = cli(*shlex.split(rest, comments=True))
    assert result.returncode == int(status or 0), f"{line}\n{result.stdout}{result.stderr}"
    assert "warning:" not in result.stderr, f"{line}\n{result.stderr}"
    if target:
        Path(target.split()[0]).write_text(result.stdout, encoding="utf-8")
    return result.stdout


@pytest.mark.parametrize("page", [page for page in GUIDES if any(steps_of(page))], ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, cli, capfd):
    printed, variables = "", {}
    for kind, *content in steps_of(page):
        if kind == "file":
            Path(content[0]).write_text(content[1], encoding="utf-8")
        elif kind == "python":
            exec(compile(content[0], page.name, "exec"), variables)
            printed += capfd.readouterr().out
        else:
            printed += run_line(content[0], cli)
    text, made = EXPECTED.get(page.name, ("", []))
    assert text in printed
    assert [name for name in made if not Path(name).exists()] == []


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
            assert heading in [re.sub(r"[^\w\- ]", "", own).lower().replace(" ", "-") for own in headings]


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\(docs/([^)#]*)", README.read_text(encoding="utf-8"))
    assert [page.name for page in GUIDES if page.name not in linked] == []
