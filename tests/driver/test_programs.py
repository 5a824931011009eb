"""Compiled code is bounded."""

import sys
from collections import OrderedDict

import jax
import numpy as np
import pytest
from problems import planted

import wlcp_jax as wlcp
from wlcp_jax._driver import programs


@pytest.fixture
def crowded(monkeypatch):
    """A process that has few maps to spare."""
    monkeypatch.setattr(programs, "_programs", OrderedDict())
    monkeypatch.setattr(programs, "_MANY_MAPS", -1)
    monkeypatch.setattr(programs, "_FEWEST", 8)


def test_the_program_that_has_rested_longest_is_dropped(crowded):
    traced = []
    double = programs.compiled(lambda v: traced.append(len(v)) or 2 * v)
    for length in [*range(1, 10), 1, 10, 1, 2]:
        np.testing.assert_array_equal(double(np.ones(length)), np.full(length, 2.0))
    assert traced == [*range(1, 11), 2]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists its memory maps")
def test_memory_maps_level_off_as_new_orders_come(rng, crowded):
    maps = []
    for n in range(41, 46):  # orders that no other test uses
        (M, q, w), _ = planted(rng, n=n, batch=1)
        assert np.isfinite(jax.grad(lambda q, M=M, w=w: wlcp.solve(M, q, w).x.sum())(q)).all()
        maps.append(programs.count_maps())
    assert maps[-1] - maps[1] < 100  # each order takes more than that


def test_the_users_own_compiled_solves_go_before_the_maps_run_out(crowded, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for maps in 40_000, 50_000:
        assert not cleared
        monkeypatch.setattr(programs, "count_maps", lambda maps=maps: maps)
        jax.eval_shape(programs.compiled(lambda v: v), 1.0)
    assert cleared
