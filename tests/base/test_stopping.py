import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

from sympim_mpi.base.progress import Counter
from sympim_mpi.base.stopping import StopRequest, Terminated


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT])
def test_a_signal_sets_the_flag_and_the_handler_is_put_back(number):
    before = signal.getsignal(number)
    with StopRequest() as request:
        assert not request.signalled
        signal.raise_signal(number)
        assert request.signalled
    assert signal.getsignal(number) is before


def test_a_signal_that_came_earlier_reaches_an_inner_request():
    with StopRequest():
        signal.raise_signal(signal.SIGUSR1)
        with StopRequest() as inner:
            assert inner.signalled


def test_only_a_later_second_ctrl_c_interrupts(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    with StopRequest():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        clock[0] = 5.0
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_the_clock_works_off_the_main_thread():
    def expired(walltime):
        with StopRequest(walltime) as request:
            return request.expired

    with ThreadPoolExecutor(1) as pool:
        assert list(pool.map(expired, [0, 3600, None])) == [True, False, False]


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_only_a_term_ends_set_up_and_only_a_slow_one(monkeypatch, number):
    clock = [0.0]
    for name in ("time.monotonic", "sympim_mpi.base.progress.monotonic"):
        monkeypatch.setattr(name, lambda: clock[0])
    with StopRequest():
        signal.raise_signal(number)
        clock[0] = 10.0  # the libraries have been loaded
        counter = Counter("Setting up", 3)
        clock[0] = 10.5
        counter.count()
        clock[0] = 11.5
        with pytest.raises(Terminated) if number == signal.SIGTERM else nullcontext():
            counter.count()
