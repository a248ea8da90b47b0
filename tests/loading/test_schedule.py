"""The order of an epoch, and the crops, with no store."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmfdist import cores
from qmfdist.loading.framing import DRAWS, Framing
from qmfdist.loading.schedule import Schedule


def starts(counts):
    return [0, *np.cumsum(counts).tolist()]


@given(
    counts=st.lists(st.integers(0, 30), min_size=1, max_size=20).filter(any),
    each=st.integers(1, 8),
    ranks=st.integers(1, 5),
    shuffle=st.booleans(),
    window=st.none() | st.integers(1, 40),
)
def test_the_ranks_share_out_every_sample_once(counts, each, ranks, shuffle, window):
    schedule = Schedule(starts(counts), each * ranks, shuffle, 3, False, window, None)
    order, seen = schedule.order(1), []
    for step in range(len(schedule)):
        slots = [schedule.slots(step, rank, ranks) for rank in range(ranks)]
        parts = [order[step * each * ranks :][own].tolist() for own in slots]
        assert max(map(len, parts)) - min(map(len, parts)) <= 1
        whole = schedule.draws(1, step, schedule.slots(step, 0, 1))
        assert [row for own in slots for row in schedule.draws(1, step, own)] == whole
        seen += [index for part in parts for index in part]
    assert sorted(seen) == list(range(sum(counts)))


def test_an_order_never_changes():
    """A saved state holds only the seed, the epoch and a count."""
    whole, in_windows = (Schedule(starts([3] * 4), 4, True, 7, False, window, None) for window in (None, 4))
    assert whole.order(2).tolist() == [7, 2, 5, 10, 0, 9, 1, 6, 3, 8, 4, 11]
    assert in_windows.order(2).tolist() == [3, 4, 9, 1, 7, 6, 11, 2, 8, 5, 0, 10]
    assert whole.draws(2, 1, slice(1, 2))[0][0] == pytest.approx(0.357571932)


def test_in_windows_a_rank_reads_few_shards_at_a_time_and_only_its_own():
    schedule = Schedule(starts([100] * 64), 32, True, 0, False, 16, None)
    shards = schedule.order(0).reshape(-1, 4, 8) // 100  # by step, rank and slot
    assert max(len(np.unique(step)) for step in shards) <= 2 * 16
    assert np.mean([len(np.unique(step)) for step in shards]) > 12
    assert sum(len(np.unique(shards[:, rank])) for rank in range(4)) == 64


def test_weights_set_how_often_a_sample_is_drawn():
    weights = np.repeat([0.0, 1.0, 3.0], 4000)
    for window in (None, 4):
        counts = np.bincount(
            Schedule(starts([1000] * 12), 50, True, 0, False, window, weights).order(0) // 4000
        )
        assert (
            counts[0] == 0 and counts.sum() == 12_000 and counts[2] / counts[1] == pytest.approx(3, rel=0.07)
        )


def framing(crop, **options):
    return Framing(
        **{
            "size": (224, 224),
            "crop": crop,
            "flip": True,
            "scale": (0.08, 1),
            "ratio": (3 / 4, 4 / 3),
            "resize": None,
        }
        | options
    )


def test_random_crops_are_spread_as_torchvisions():
    draws = np.random.default_rng(0).random((4000, DRAWS)).tolist()
    crops = [framing("random", scale=(0.1, 0.5)).of(600, 600, row) for row in draws]
    left, top, right, bottom = np.array([crop.box for crop in crops]).T
    areas, aspects = (right - left) * (bottom - top) / 600**2, np.log((right - left) / (bottom - top))
    quartiles = [0, 0.25, 0.5, 0.75, 1]
    assert np.quantile(areas, quartiles) == pytest.approx(np.linspace(0.1, 0.5, 5), abs=0.012)
    assert np.quantile(aspects, quartiles) == pytest.approx(np.linspace(-1, 1, 5) * np.log(4 / 3), abs=0.015)
    assert left.min() == top.min() == 0 and right.max() == bottom.max() == 600
    assert np.mean([crop.mirror for crop in crops]) == pytest.approx(0.5, abs=0.03)


@given(
    st.integers(1, 3000),
    st.integers(1, 3000),
    st.sampled_from(["random", "center", None]),
    st.integers(0, 99),
)
def test_a_crop_lies_inside_any_image(height, width, crop, seed):
    left, top, right, bottom = framing(crop).of(height, width, np.random.default_rng(seed).random(DRAWS)).box
    assert 0 <= left < right <= width + 1e-9 and 0 <= top < bottom <= height + 1e-9


def test_a_sliver_gets_its_centre():
    assert framing("random", scale=(0.9, 1)).of(30, 1000, [0.5] * DRAWS).box == (480, 0, 520, 30)


@pytest.mark.parametrize(
    ("files", "variables", "expected"),
    [
        ({}, {}, 16),
        ({"cpu.max": "max 100000"}, {}, 16),
        ({"pod/cpu.max": "350000 100000", "pod/job/cpu.max": "max 100000"}, {}, 4),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, {}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, {"LOCAL_WORLD_SIZE": "4"}, 4),
        ({"cpu.max": "600000 100000"}, {"LOCAL_WORLD_SIZE": "8"}, 1),
        ({}, {"LOCAL_RANK": "1", "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}, 8),
        ({}, {"SLURM_NTASKS_PER_NODE": "4"}, 16),  # the 16 are this task's own, of 64
        ({}, {"OMPI_COMM_WORLD_LOCAL_SIZE": "8"}, 8),
    ],
)
def test_threads_respect_the_quota_and_the_other_ranks(tmp_path, monkeypatch, files, variables, expected):
    for name, text in (files | {"own": "0::/pod/job\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(cores, "_affinity", lambda: 16)
    monkeypatch.setattr(cores.os, "cpu_count", lambda: 64)
    monkeypatch.setattr(cores.os, "environ", variables)
    assert cores.cores_of_rank() == expected
