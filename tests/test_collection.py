"""Pytest passes over some folders by their names, such as `build`, without a word."""

import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent


def uncollected(folder):
    """The files that define a test of which pytest knows nothing."""
    command = [
        sys.executable,
        "-m",
        "pytest",
        "--collect-only",
        "--quiet",
        "--quiet",
        "--rootdir",
        folder.parent,
        folder,
    ]
    listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    collected = {folder.parent / line.rpartition(":")[0] for line in listing.splitlines()}
    with_tests = {path for path in folder.rglob("*.py") if "\ndef test_" in "\n" + path.read_text(encoding="utf-8")}
    return sorted(path.relative_to(folder).as_posix() for path in with_tests - collected)


def test_every_file_of_tests_is_collected():
    assert uncollected(TESTS) == []


def test_a_skipped_folder_and_a_misnamed_file_are_noticed(tmp_path):
    for name in ("test_seen.py", "build/test_hidden.py", "check_misnamed.py"):
        path = tmp_path / "tests" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("def test_one(): pass")
    assert uncollected(tmp_path / "tests") == ["build/test_hidden.py", "check_misnamed.py"]
