import itertools
import os
import time

import pytest
from services import free_port, shared_client

from qmfdist import QmfdistError, UsageError
from qmfdist.cluster.client import connect
from qmfdist.cluster.settings import ClusterSettings

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    with connect(ClusterSettings(client=shared_client())) as connected:
        yield connected


def test_results_come_in_order_from_every_worker(cluster):
    results = list(cluster.map(lambda n: (time.sleep(0.2 * (n == 0)), n, os.getpid())[1:], range(12)))
    assert [n for n, _ in results] == list(range(12))
    assert len({pid for _, pid in results} - {os.getpid()}) == 2


def test_only_a_window_of_an_endless_input_is_taken(cluster):
    items = itertools.count()
    assert list(itertools.islice(cluster.map(abs, items), 5)) == [0, 1, 2, 3, 4]
    assert next(items) < 30


def test_a_large_function_reaches_every_task(cluster):
    table = os.urandom(1 << 20)
    assert dict(cluster.map_unordered(lambda n: table[n], range(9))) == dict(enumerate(table[:9]))


def test_a_passing_error_is_retried_and_a_lasting_one_raised(cluster, tmp_path):
    def flaky(name):
        if not (tmp_path / name).exists():
            (tmp_path / name).touch()
            raise ConnectionResetError
        return name

    assert list(cluster.map(flaky, "ab")) == ["a", "b"]
    with pytest.raises(ZeroDivisionError):
        list(cluster.map(lambda n: 1 / n, [0]))


def test_wrong_ways_to_connect():
    with (
        pytest.raises(UsageError, match="only one"),
        connect(ClusterSettings(workers=1, client=shared_client())),
    ):
        pass
    with pytest.raises(UsageError, match="1 or more"), connect(ClusterSettings(workers=0)):
        pass
    address = f"tcp://127.0.0.1:{free_port()}"
    with (
        pytest.raises(QmfdistError, match=f"cannot connect.*{address}"),
        connect(ClusterSettings(scheduler=address, wait=1)),
    ):
        pass
