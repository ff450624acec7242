"""Each fault in a route gets a message that names its place and its mend."""

import os
import signal
import time

import pytest

from sympim_mpi import InputError, ModelWarning, Simulation
from sympim_mpi.base.progress import Counter, announcing_to
from sympim_mpi.base.stopping import StopRequest

REFUSED = {
    r'route.path: the line holds "linak", which is not defined. Did you mean "linac"': ['route.path=["linak"]'],
    r'lines.linac: the line holds "nothing", .* Define it under': ['lines={linac = ["A", "nothing"]}'],
    r"route.multipass: is for one line of one file": ["route.path=", "route.file=a.lte", 'route.line=["a", "b"]'],
    r'route.multipass: no cavity, element or line is named "north"': ['route.multipass=["north"]'],
    r'element.1.name: "GAP" is also the name of element.0': ["element.1.name=GAP"],
    r'cavity.1.name: "linac" is also the name of lines.linac': ["cavity.1.name=linac"],
    r"lines.linac: .* contains itself \(linac → x → linac\)": ['lines={linac = ["A", "x"], x = ["linac"]}'],
    r"route.path: the line has more than 2,000,000": ['route.path=["A", "99999999999999*gap"]'],
    r"lines.linac: the line has more than": ['lines={linac = ["2000*x"], x = ["2000*gap"]}'],
    r"route.path: with its cavities' copies it has more": ['route.path=["3000*A"]', "cavity.0.copies=1000"],
    r'route.path.0: "2\*" is no name': ['route.path=["2*"]'],
    r"element.4.matrix.0: must be a list of 4 or 6": ["element.4.matrix=[[1, 0], [0, 1], [0, 0], [0, 0]]"],
    r"element.4.time: a flight time cannot be negative": ["element.4.time=-1 ns"],
    r"element.0: the flight time from cavity.0 to cavity.1 is negative": ["element.0.length=-1"],
    r"element.2.gradient: missing; give it, or give k1": ["element.2.k1="],
    r'element.0.k1: does not apply to kind = "drift"': ["element.0.k1=1"],
    r"element.2: a quadrupole cannot lie in run.solenoid_field": ["run.solenoid_field=0.1 T"],
    r"cavity.0.name: missing": ["cavity.0.name="],
    r"cavity.1.position: the route places the cavity": ["cavity.1.position=1"],
    r"element.3: no cavity follows it": ['route.path=["linac", "turn"]'],
    r"element.3.phase_deg: the next cavity, cavity.0, is passed here for the first time": ["route.multipass="],
    r"cavity.0: the reference particle stops in this cavity": [
        "run.model=thin", "run.coupling=longitudinal", "cavity.0.mode.0.voltage=50 MV", "cavity.0.mode.0.phase_deg=180",
    ],
    r"cavity.0: the reference particle is lost or turned back": [
        "beam.kinetic_energy=100 keV", "cavity.0.mode.0.voltage=", "cavity.0.mode.0.peak_field=50 MV/m",
        "cavity.0.mode.0.phase_deg=200", "cavity.0.length=2 cm",
    ],
    r"the way back to cavity.0 is too short": ["element.4.time=0", "beam.sigma_z=10 cm"],
}  # fmt: skip


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
@pytest.mark.parametrize("message", REFUSED)
def test_refused_by_name(recirculator, message):
    with pytest.raises(InputError, match=message):
        Simulation(recirculator(*REFUSED[message]))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("element.4.matrix=[[2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]", "element.4.matrix: is not symp"),
        ('lines={linac = ["A"]}', "cavity.1: the route does not pass it"),
    ],
)
def test_warned_of(recirculator, setting, message):
    with pytest.warns(ModelWarning) as told:
        Simulation(recirculator(setting))
    assert any(message in str(each.message) for each in told)


def test_slow_set_up_says_how_far_it_is_and_answers_ctrl_c(monkeypatch):
    clock, lines = iter(range(0, 1000, 2)), []
    monkeypatch.setattr("sympim_mpi.base.progress.monotonic", lambda: next(clock))
    with StopRequest(), announcing_to(lines.append):
        counter = Counter("Setting up cavity", 800)
        counter.count()
        counter.count()
        assert lines == ["Setting up cavity 2 of 800"]
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(1.1)
        with pytest.raises(KeyboardInterrupt):
            counter.count()
