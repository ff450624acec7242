import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sympim_mpi.base.stopping import StopRequest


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
