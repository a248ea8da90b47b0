"""The one module that knows Dask: a cluster to run on, and a windowed map over it."""

import logging
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from ssl import SSLError
from typing import Any, TypeVar

import cloudpickle
import dask
import distributed
from distributed import Client, Future, KilledWorker, LocalCluster
from distributed.comm.core import FatalCommClosedError

from qmfdist.cluster import notices, worker
from qmfdist.cluster.processes import HeadStart, LocalWorkers
from qmfdist.cluster.settings import ClusterSettings
from qmfdist.cores import usable_cores
from qmfdist.errors import QmfdistError
from qmfdist.storage.filesystem import PassingError

T = TypeVar("T")
R = TypeVar("R")

log = logging.getLogger("qmfdist")

_TASKS_PER_THREAD = 3
_ATTEMPTS = 3
_LOCAL_WAIT = 120
_DIAL_SECONDS = 10
"""Of one attempt to connect. Within an attempt, Dask's pauses double without limit."""
_WRONG_SETTINGS = (FatalCommClosedError, FileNotFoundError, PermissionError, SSLError)
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,  # a scheduler reads this too
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}
"""A local cluster has no dashboard, so it need not spend a twentieth of a core on watching itself."""
_INLINE_BYTES = 1 << 16
"""A larger function goes to each worker once, instead of with each task."""


@dataclass(frozen=True)
class _Task:
    position: int
    item: Any = field(repr=False)
    attempt: int = 1


class Cluster:
    """Runs functions on the workers of a Dask client. Make one with `connect`."""

    def __init__(self, client: Client, wait: float, local: LocalWorkers | None = None) -> None:
        self._client = client
        self._wait = max(wait, _LOCAL_WAIT) if local else wait
        self._local = local
        self._counted = (-1.0, 0)

    @property
    def threads(self) -> int:
        """How many tasks the workers that are there now can run at once."""
        when, threads = self._counted
        if not threads or time.monotonic() - when > 2:
            if self._client.status != "running":
                raise QmfdistError("the connection to the Dask scheduler was lost")
            threads = sum(self._client.nthreads().values())
            self._counted = (time.monotonic(), threads)
        return threads

    @property
    def is_local(self) -> bool:
        return self._local is not None

    @property
    def planned_threads(self) -> int:
        """As `threads`, but counting local workers that are still starting."""
        return self._local.count if self._local else max(self.threads, 1)

    def check(self, function: Callable[[], object] = bool) -> None:
        """Wait for a worker, then call the function on every worker and raise what it raises."""
        self._wait_for_workers()
        call = cloudpickle.dumps(lambda _: function())
        answers = self._client.run(*worker.task(call, pickle.dumps(None)), on_error="return")
        for answer in answers.values():
            if not isinstance(answer, OSError):  # a worker that has just left fails no check
                _unpack(answer)

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """The function's result for each item, in order."""
        return (result for _, result in self._run(function, items, ordered=True))

    def map_unordered(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[tuple[T, R]]:
        """Each item with the function's result for it, as they finish."""
        return self._run(function, items, ordered=False)

    def _run(self, function: Callable[[T], R], items: Iterable[T], ordered: bool) -> Iterator[tuple[T, R]]:
        """Only a window of items is held at a time. A task may run twice, so it must be idempotent."""
        name = f"qmfdist-{uuid.uuid4().hex[:12]}"
        call: bytes | Future[bytes] = cloudpickle.dumps(function)
        if isinstance(call, bytes) and len(call) > _INLINE_BYTES:
            call = self._share(call, name)
        running: dict[Future[Any], _Task] = {}
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        early: dict[int, tuple[Any, R]] = {}  # results that wait for an earlier one
        waiting, delivered = enumerate(items), 0

        def submit(task: _Task) -> None:
            key = f"{name}-{task.position}-{task.attempt}"
            item = cloudpickle.dumps(task.item)
            future = self._client.submit(*worker.task(call, item), key=key, priority=-task.position)
            running[future] = task
            future.add_done_callback(finished.put)

        try:
            while True:
                window = _TASKS_PER_THREAD * self.planned_threads
                while len(running) < window and len(early) < 2 * window and (entry := next(waiting, None)):
                    submit(_Task(*entry))
                if not running:
                    return
                try:
                    future = finished.get(timeout=1)
                except queue.Empty:  # workers may have left, or have joined and so widened the window
                    self._wait_for_workers()
                    continue
                task = running.pop(future)
                try:
                    result = _unpack(self._fetch(future))
                except (KilledWorker, CancelledError, OSError, PassingError) as error:
                    last = task.attempt == _ATTEMPTS
                    if isinstance(error, QmfdistError) and (last or not isinstance(error, PassingError)):
                        raise
                    if last:
                        raise QmfdistError(f"a task failed {_ATTEMPTS} times: {error}") from error
                    self._counted = (-1.0, 0)
                    self._wait_for_workers()
                    submit(_Task(task.position, task.item, task.attempt + 1))
                    continue
                finally:
                    future.release()
                early[task.position if ordered else delivered] = (None if ordered else task.item, result)
                while delivered in early:
                    yield early.pop(delivered)
                    delivered += 1
        finally:
            if running and self._client.status == "running":
                self._client.cancel(list(running))

    def _share(self, data: bytes, name: str) -> "Future[bytes]":
        """The scheduler keeps a task's arguments, so unlike scattered data this outlives any worker."""
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": 2 * len(data) + 10**7}):
            future: Future[bytes] = self._client.submit(bytes, data, key=f"{name}-function")
        return future

    def _fetch(self, future: "Future[Any]") -> Any:
        """A result may be lost with its worker. Dask then waits for another worker without end."""
        seconds = 2
        while True:
            try:
                return future.result(timeout=seconds)
            except TimeoutError:
                if future.status == "error":
                    raise
                self._wait_for_workers()
                seconds *= 2  # or it may be large, and slow to come

    def _wait_for_workers(self) -> None:
        deadline = time.monotonic() + self._wait
        demand = None
        while not self.threads:
            if self._local and (self._local.keep_failing or time.monotonic() > deadline):
                raise QmfdistError("the local workers do not start; any errors of theirs are above")
            if time.monotonic() > deadline:
                raise QmfdistError(
                    f"no worker joined the scheduler at {self._client.scheduler.address} within "  # type: ignore[union-attr]
                    f"{self._wait:g} s; start one with `dask worker`, or raise --wait"
                )
            if demand is None and not self._local:
                log.warning("The scheduler has no worker. Waiting up to %g s for one.", self._wait)
                # An adaptive cluster starts a worker only for a task. This one ends with its future.
                demand = self._client.submit(bool, key=f"qmfdist-waiting-{uuid.uuid4().hex}")
            time.sleep(0.02 if self._local else 0.2)


def _unpack(answer: bytes | str | BaseException) -> Any:
    if isinstance(answer, BaseException):
        raise answer
    if isinstance(answer, str):  # the worker refused the task
        raise QmfdistError(answer)
    result, error = pickle.loads(answer)
    if error is not None:
        raise error
    return result


def step_aside() -> None:
    """In a task that has only waiting left to do: let the worker start its next one."""
    distributed.secede()


@contextmanager
def connect(settings: ClusterSettings, head_start: HeadStart | None = None) -> Iterator[Cluster]:
    """A cluster. A caller's client is left open. TLS is set through Dask's own configuration."""
    client, scheduler, wait = settings.client, settings.scheduler, settings.wait
    with ExitStack() as stack:
        local = None
        if client is None:  # or Dask keeps its last 1,000 messages, each with a shard's items
            stack.enter_context(dask.config.set({"distributed.admin.low-level-log-length": 10}))
        if scheduler is not None:
            client = stack.enter_context(_remote_client(scheduler, wait))
        elif client is None:
            count = settings.workers or usable_cores()
            local = stack.enter_context(LocalWorkers(count, head_start or HeadStart()))
            client = stack.enter_context(_local_client(local))
        stack.enter_context(notices.listening(client))
        cluster = Cluster(client, wait, local)
        if local is None:
            cluster.check()
        yield cluster


def _dial(address: str, wait: float) -> Client:
    """A scheduler may start, and its name may come into being, after the job."""
    deadline, announced = time.monotonic() + wait, False
    while True:
        seconds = min(max(deadline - time.monotonic(), 1), _DIAL_SECONDS)
        try:
            return Client(address, timeout=seconds, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            problem = f"cannot connect to the Dask scheduler at {address}"
            if not isinstance(error, OSError) or isinstance(error, _WRONG_SETTINGS):
                hint = " Dask's configuration must name the TLS files." if address.startswith("tls") else ""
                raise QmfdistError(f"{problem}: {error}{hint}") from error
            cause = str(error.__cause__ or error).rpartition(">: ")[2] or "no answer"  # less Dask's repr
            if time.monotonic() >= deadline:
                advice = "check the address and the TLS settings, or raise --wait"
                raise QmfdistError(f"{problem} within {wait:g} s ({cause}); {advice}") from error
            if not announced:
                log.warning("No scheduler answers at %s (%s). Waiting up to %g s.", address, cause, wait)
                announced = True
        time.sleep(0.5)


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _remote_client(address: str, wait: float) -> Iterator[Client]:
    """If the scheduler dies, the job says so. Dask would add tracebacks, as it sends and as it closes."""
    with _silenced("distributed.batched"):
        client = _dial(address, wait)
        try:
            yield client
        finally:
            with _silenced("distributed.client"):
                client.close()


@contextmanager
def _local_client(local: LocalWorkers) -> Iterator[Client]:
    """A scheduler in this process, on loopback. Its workers are ours: Dask's would import `__main__`."""
    settings = {
        "temporary-directory": local.scratch,
        "distributed.comm.require-encryption": False,
        "distributed.scheduler.http.routes": [],
        **_UNWATCHED,
    }
    with ExitStack() as stack:
        with dask.config.set(settings):
            scheduler = LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                protocol="tcp://",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(scheduler)
            local.join(scheduler.scheduler_address)
            client = stack.enter_context(Client(scheduler, set_as_default=False))
        stack.callback(local.stop)
        yield client


def serve(address: str, scratch: str) -> None:
    """Be a one-thread worker of a local scheduler, until it closes."""
    import asyncio

    async def run() -> None:
        async with distributed.Worker(
            address,
            nthreads=1,
            host="127.0.0.1",
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
            local_directory=scratch,
        ) as process:
            await process.finished()

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(
        {
            "distributed.comm.require-encryption": False,
            "distributed.worker.use-file-locking": False,  # the folder is ours, and may have no locks
            "distributed.worker.http.routes": [],
            **_UNWATCHED,
        }
    )
    asyncio.run(run())
