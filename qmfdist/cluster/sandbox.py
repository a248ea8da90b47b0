"""A child process for calls that may crash or hang, so that a worker outlives any image."""

import os
import pickle
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from qmfdist.cluster.machine import import_for_good, start_python
from qmfdist.codecs import compiling
from qmfdist.errors import QmfdistError

R = TypeVar("R")

_PIPE_BYTES = 1 << 18
"""No more, since Linux gives a user 64 MB for all pipes, and a machine may have many workers."""


class Crash(QmfdistError):
    """The child died during a call."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code

    @property
    def timed_out(self) -> bool:
        return self.code == -signal.SIGALRM

    def __str__(self) -> str:
        how = signal.strsignal(-self.code) if self.code < 0 else f"exit code {self.code}"
        return f"its process died ({how})"


class Sandbox:
    """The child starts on the first call, again after a crash, and ends when its input closes."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self.in_use = threading.Lock()
        self.offered = False

    def offer(self) -> None:
        """Let another thread borrow this one, and wait for it, rather than start a process of its own."""
        if not self.offered:
            self.offered = True
            _idle.append(self)

    def start(self, *modules: str) -> "subprocess.Popen[bytes]":
        if self._child is None:
            self._child = start_python(__name__, *modules, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            _widen(self._child.stdin)
        return self._child

    def call(self, function: Callable[..., R], *arguments: object) -> R:
        """The function's result, or its exception, or else Crash."""
        request = pickle.dumps((function, arguments))
        child = self.start()
        assert child.stdin and child.stdout
        try:
            child.stdin.write(request)
            child.stdin.flush()
            while isinstance(answer := pickle.load(child.stdout), str):
                compiling.announce(answer)
            result, error = answer
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            self._child = None
            with suppress(BrokenPipeError):
                child.stdin.close()
            child.stdout.close()
            raise Crash(child.wait()) from None
        if error is not None:
            raise error
        return result  # type: ignore[no-any-return]


def _widen(pipe: Any) -> None:
    """Where the system allows it, a group of files crosses in fewer turns."""
    with suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


_idle: list[Sandbox] = []


@contextmanager
def borrow() -> Iterator[Sandbox]:
    """A sandbox that no other thread is using. It is kept, warm, for this process's next task."""
    try:
        sandbox = _idle.pop()
    except IndexError:
        sandbox = Sandbox()
    with sandbox.in_use:
        sandbox.offered = False
        try:
            yield sandbox
        finally:
            sandbox.offer()


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """In a sandbox: the system ends the process after this long, whatever code it is stuck in."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def main(*modules: str) -> None:
    """The child. It imports the modules while it waits for the first call."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    with open(0, "rb") as requests, open(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # what a library prints must not land among the answers

        def send(message: object) -> None:
            answers.write(pickle.dumps(message))
            answers.flush()

        compiling.send_to(send)
        import_for_good(*modules)
        while requests.peek(1):
            answer: tuple[Any, Exception | None]
            try:
                function, arguments = pickle.load(requests)
            except (EOFError, pickle.UnpicklingError):  # the worker died as it wrote
                return
            try:
                answer = function(*arguments), None
            except Exception as error:
                answer = None, error
            send(answer)
