"""Brings the notice that a worker is compiling to the driver, since the user reads no worker's log."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qmfdist.codecs import compiling

_TOPIC = "qmfdist-compiling"


def tell_driver(notice: str) -> None:
    """On a worker. Outside a task there is no driver to tell."""
    from distributed import get_worker

    try:
        get_worker().log_event(_TOPIC, notice)
    except ValueError:
        compiling.show(notice)


@contextmanager
def listening(client: Any) -> Iterator[None]:
    client.subscribe_topic(_TOPIC, lambda event: compiling.show(_text(event[1])))
    try:
        yield
    finally:
        with suppress(Exception):  # the scheduler may be gone, and the job's own error says so
            client.unsubscribe_topic(_TOPIC)


def _text(message: object) -> str:
    return compiling.UNCACHED if message == compiling.UNCACHED else compiling.NOTICE
