"""The readers against the optics that real Bmad and elegant gave for small lattices, which record.py has made up."""

import json

import numpy as np
import pytest

from tests.formats.lattices.programs import ask_ours
from tests.formats.lattices.record import BMAD, ELEGANT, RECORDED, answers

ANSWERS = json.loads(RECORDED.read_text())
FORMS = [("small.bmad", form) for form in BMAD] + [("small.lte", form) for form in ELEGANT]


def assert_agrees(answer, folder):
    path = folder / answer["file"]
    path.write_text(answer["text"])
    ours = ask_ours(path, answer["species"], answer["start_momentum"])
    found, wanted = np.array(ours["matrix"]), np.array(answer["matrix"])
    tolerance = np.full((6, 6), 5e-5)  # elegant finds some of its matrices by tracking
    if "cavity" in answer["text"] or "VOLT" in answer["text"]:
        # Both programs keep the particle in phase within a cavity, and ours slips by a milliradian at 30 MeV.
        tolerance[:] = 2e-4
        tolerance[4:] = tolerance[:, 4] = 4e-3
        if "length" in answer:  # elegant's fifth coordinate is a path length, and no time
            tolerance[4] = np.inf
    assert (np.abs(found - wanted) <= tolerance * np.abs(wanted).max()).all(), answer["text"]
    for key in {"time", "length", "momentum"} & answer.keys():
        assert ours[key] == pytest.approx(answer[key], rel=5e-5, abs=0), answer["text"]


@pytest.mark.parametrize(("file", "form"), FORMS)
def test_the_optics_are_those_that_the_program_gave(tmp_path, file, form):
    recorded = [answer for answer in ANSWERS if (answer["file"], answer["form"]) == (file, form)]
    assert recorded, "run record.py"
    for answer in recorded:
        assert_agrees(answer, tmp_path)


@pytest.mark.programs
def test_the_optics_are_those_that_the_installed_programs_give(tmp_path):
    asked = list(answers(1, seed="installed"))
    assert len(asked) == len(FORMS)
    for answer in asked:
        assert_agrees(answer, tmp_path)
