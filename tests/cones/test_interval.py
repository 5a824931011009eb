"""The projections of an interval, against bisection in NumPy, and its linearisation against differences."""

import jax
import numpy as np
import pytest

from wlcp_jax._cones.interval import Interval

COUNT = 400


@pytest.fixture
def intervals(rng):
    """Free, with one bound, with two, and fixed; and weights of which some are zero."""
    lower = np.where(rng.random(COUNT) < 0.7, rng.uniform(-3, 3, COUNT), -np.inf)
    width = rng.choice([0, 1e-3, 1, 50, np.inf], COUNT)
    upper = np.where(lower > -np.inf, lower, 0) + width
    has_slack = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    return lower, upper, has_slack * 10 ** rng.uniform(-6, 3, COUNT) * (rng.random(COUNT) < 0.7)


@np.errstate(all="ignore")
def by_bisection(lower, upper, z, w):
    low, high = (np.clip(np.clip(z, lower, upper) + step, lower, upper) for step in (-(w**0.5), w**0.5))
    for _ in range(100):
        x = (low + high) / 2
        beyond = x - z > w / (x - lower) - w / (upper - x)
        low, high = np.where(beyond, low, x), np.where(beyond, x, high)
    return low


def test_the_smoothed_projection(rng, intervals):
    (lower, upper, w), z = intervals, rng.uniform(-8, 8, COUNT)
    x, s = jax.jit(Interval.project)(Interval(lower, upper), z, w)
    np.testing.assert_allclose(x, by_bisection(lower, upper, z, w), rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(x - s, z, atol=1e-6)


def test_a_large_weight_holds_x_in_the_middle_of_a_narrow_interval(rng):
    lower, width = rng.uniform(-1e-8, 1e-8, COUNT), 10 ** rng.uniform(-10, -7, COUNT)
    x, _ = jax.jit(Interval.project)(Interval(lower, lower + width), 0 * lower, np.ones(COUNT))
    np.testing.assert_allclose((x - lower) / width, 0.5, rtol=1e-6)


def test_a_cone_is_an_interval_like_any_other(rng):
    lower, z, w = rng.choice([0, -np.inf], COUNT), rng.uniform(-8, 8, COUNT), rng.random(COUNT).round(1)
    w *= lower == 0
    cone, box = Interval(lower), Interval(lower, np.full(COUNT, np.inf))
    np.testing.assert_allclose(*(jax.jit(Interval.project)(v, z, w) for v in (cone, box)), rtol=1e-13)


def test_the_linearisation_holds_along_the_complementary_pairs(rng, intervals):
    (lower, upper, w), z = intervals, rng.uniform(-8, 8, COUNT)
    changes = rng.standard_normal((4, COUNT)) * np.stack([np.ones(COUNT)] * 3 + [w])
    changes[:2] *= np.minimum(upper - lower, 1)

    @jax.jit
    def pair(step):
        lower_, upper_, z_, w_ = np.stack([lower, upper, z, w]) + step * changes
        return Interval(lower_, upper_).project(z_, w_)

    dx, ds = (np.array(pair(1e-6)) - np.array(pair(-1e-6))) / 2e-6
    found = jax.jit(Interval.linearised)(Interval(lower, upper), pair(0.0), w)
    terms = np.array([found.stiffness * dx, found.slack * ds])
    pushed = np.array([found.by_lower, found.by_upper, found.by_weight]) * changes[[0, 1, 3]]
    has_slack = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    error = abs(terms.sum(axis=0) - pushed.sum(axis=0)) / (
        abs(pushed).sum(axis=0) + abs(terms).sum(axis=0) + 1e-3
    )
    assert error[has_slack].max() < 1e-4
