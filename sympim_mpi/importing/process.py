"""Runs another program, without a shell and within a time."""

import os
import re
import selectors
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from sympim_mpi.base.errors import InputError, RunError
from sympim_mpi.base.messages import shown
from sympim_mpi.importing.folders import LATTICE
from sympim_mpi.importing.orbit import Request

_LINES_SHOWN = 12
_MOST_OUTPUT = 1 << 30  # bytes


def find_program(request: Request, usual: str, how_to_install: str) -> str:
    """The path of the program: the one that was named, or else the usual one."""
    name = os.path.expanduser(request.program or usual)
    # An environment's programs lie beside its Python, even if it has not been activated.
    found = shutil.which(name) or shutil.which(name, path=os.path.dirname(sys.executable))
    if found is None:
        where = "is no program that can be run" if os.sep in name else "is not on the PATH"
        raise InputError(
            f"{request.lattice}: importing it needs {usual}, and {shown(name)} {where}. {how_to_install} "
            "If it is installed, give its path with --with."
        )
    return os.path.abspath(found)


def _plain(printed: bytearray) -> str:
    """Without the codes of colours."""
    return re.sub(r"\x1b\[[\d;?]*[a-zA-Z]|[\x01\x02]", "", printed.decode(errors="replace"))


class Process:
    """A running program, and all that it has printed."""

    def __init__(self, name: str, request: Request, child: "subprocess.Popen[bytes]") -> None:
        self.name = name
        self.request = request
        self._child = child
        self._printed = bytearray()
        self._deadline = time.monotonic() + request.timeout

    @property
    def printed(self) -> str:
        return _plain(self._printed)

    def failure(self, what: str, printed: str | None = None) -> InputError:
        """That the program did not take the lattice, with its last lines."""
        return InputError(self._message(what, self.printed if printed is None else printed))

    def _message(self, what: str, printed: str) -> str:
        printed = printed[-100_000:].replace(LATTICE, self.request.lattice.name)
        lines = [line.strip()[:200] for line in printed.splitlines() if line.strip()][-_LINES_SHOWN:]
        quoted = "Its last lines were:" + "".join(f"\n    {line}" for line in lines) if lines else "It printed nothing."
        return f"{self.request.lattice}: {self.name} {what}. {quoted}"

    def converse(self, text: str, prompt: bytes, prompts: int) -> str:
        """Send the text, and return what is printed until the prompt has come that many times."""
        start = searched = len(self._printed)
        for _ in self._exchange(text.encode()):
            while (found := self._printed.find(prompt, searched)) >= 0:
                searched = found + len(prompt)
                prompts -= 1
            if prompts <= 0:
                return _plain(self._printed[start:])
        raise self.failure("ended before it had answered")

    def finish(self) -> None:
        """Let it run to its end, without input."""
        assert self._child.stdin
        self._child.stdin.close()
        for _ in self._exchange(b""):
            pass
        try:
            status = self._child.wait(max(self._deadline - time.monotonic(), 0.1))
        except subprocess.TimeoutExpired:
            raise self._too_slow() from None
        if status:
            raise self.failure(f"failed with the status {status}" if status > 0 else f"was ended by signal {-status}")

    def _exchange(self, unsent: bytes) -> Iterator[None]:
        """Yields whenever more has been printed. Writing and reading alternate, so that neither pipe can fill."""
        stdin, stdout = self._child.stdin, self._child.stdout
        assert stdin
        assert stdout
        with selectors.DefaultSelector() as selector:
            selector.register(stdout, selectors.EVENT_READ)
            if unsent:
                os.set_blocking(stdin.fileno(), False)
                selector.register(stdin, selectors.EVENT_WRITE)
            while (left := self._deadline - time.monotonic()) > 0 and len(self._printed) < _MOST_OUTPUT:
                for key, _ in selector.select(min(left, 60)):
                    if key.fileobj is stdin:
                        try:
                            unsent = unsent[os.write(key.fd, unsent) :]
                        except BrokenPipeError:
                            unsent = b""
                        if not unsent:
                            selector.unregister(stdin)
                    elif more := os.read(key.fd, 1 << 20):
                        self._printed += more
                        yield
                    else:
                        return
        raise self._too_slow()

    def _too_slow(self) -> RunError:
        what = f"had not finished after {self.request.timeout:g} s, and was stopped; --timeout gives it longer"
        if len(self._printed) >= _MOST_OUTPUT:
            what = "printed without end, and was stopped"
        return RunError(self._message(what, _plain(self._printed[-100_000:])))


@contextmanager
def started(
    name: str, command: list[str], folder: Path, request: Request, environment: Mapping[str, str] | None = None
) -> Iterator[Process]:
    """The program runs in that folder. It ends with the block, and so does all that it has started."""
    try:
        child = subprocess.Popen(
            command,
            cwd=folder,
            env={**os.environ, "PWD": str(folder), **(environment or {})},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            start_new_session=True,
        )
    except OSError as error:
        raise InputError(f"{command[0]}: cannot be started: {error.strerror}. Name another with --with.") from None
    with child:
        try:
            yield Process(name, request, child)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)
