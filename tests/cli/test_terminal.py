"""Numbers, times and progress, as they are read and shown."""

import pytest

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.messages import with_unit
from sympim_mpi.cli import progress
from sympim_mpi.cli.options import read_walltime


@pytest.mark.parametrize(
    ("typed", "seconds"),
    [("3:50:00", 13800), ("1-12:00:30", 129630), ("100:00:00", 360000), ("90 min", 5400), ("2.5", 2.5)],
)
def test_wall_times(typed, seconds):
    assert read_walltime(typed) == seconds


@pytest.mark.parametrize("typed", ["3:50", "0:61:00", "0:00:00", "-5", "soon", "3 m", "nan", ""])
def test_unclear_wall_times_are_refused(typed):
    with pytest.raises(InputError, match=r"^--walltime: "):
        read_walltime(typed)


@pytest.mark.parametrize(
    ("value", "text"),
    [(511e3, "511 kV"), (999_999.9, "1 MV"), (-1.23456e-5, "-12.346 uV"), (-0.0, "0 V"), (1e-40, "1e-40 V")],
)
def test_quantities_get_a_prefix(value, text):
    assert with_unit(value, "V") == text


def test_a_log_gets_a_few_plain_lines(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "dumb")
    with progress.progress_report() as report:
        for second in range(3601):
            monkeypatch.setattr(progress, "monotonic", lambda now=second: now)
            report(10 * second, 36000)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "50 steps of about 36,000 (0 %), 59.9 min to go"
    assert [int(line.split()[0].replace(",", "")) // 10 for line in lines] == [
        5,
        15,
        35,
        75,
        155,
        315,
        635,
        1235,
        1835,
        2435,
        3035,
    ]


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    with progress.progress_report() as report:
        report(2500, 10000)
    shown = capsys.readouterr().out
    assert "25%" in shown and "2,500 steps" in shown and "\x1b[" in shown
