import common
import jax
import jax.test_util
import numpy as np
import pytest
from problems import quietly

import wlcp_jax as wlcp

U = np.array([[1.0, 3, 5, 1, 2], [2, 5, 6, 2, 6], [6, 3, 5, 1, 4], [3, 3, 4, 2, 6]])
BUDGETS, SUPPLY = np.array([20.0, 23, 54, 12]), np.ones(5)
PRICES = np.array([18, 10, 15, 4, 12]) * 109 / 59


def test_known_prices():
    np.testing.assert_allclose(wlcp.fisher_market(U, BUDGETS, SUPPLY).prices, PRICES, rtol=1e-7)


def test_a_good_that_nobody_values_is_free():
    result = wlcp.fisher_market(U * [1, 1, 0, 1, 1], BUDGETS, SUPPLY)
    assert result.prices[2] == 0
    np.testing.assert_allclose(result.prices.sum(), BUDGETS.sum())


def test_a_buyer_without_a_budget_gets_nothing():
    only_theirs = U * (np.arange(5) != 3) + np.outer([1, 0, 0, 0], np.arange(5) == 3)
    for utilities in U, only_theirs:
        result = wlcp.fisher_market(utilities, BUDGETS * [0, 1, 1, 1], SUPPLY)
        assert not result.allocation[0].any()
        assert (
            common.market_error(utilities[1:], BUDGETS[1:], SUPPLY, result.prices, result.allocation[1:])
            < 1e-7
        )


@pytest.mark.parametrize(
    ("market", "message"),
    [
        ((U * [[1], [1], [0], [1]], BUDGETS, SUPPLY), "buyer 2 has a budget but values no good"),
        ((U * [[1], [-1], [1], [1]], BUDGETS, SUPPLY), "buyer 1 has a negative utility"),
        ((U, -BUDGETS, SUPPLY), "buyer 0 has a negative budget"),
        ((U, BUDGETS, SUPPLY * [1, 1, 1, 0, 1]), "supply of good 3"),
        ((U * np.nan, BUDGETS, SUPPLY), "NaN"),
    ],
)
def test_bad_data_is_blamed(market, message):
    result = quietly(wlcp.fisher_market, *market)
    assert result.status == wlcp.Status.INVALID_INPUT
    with pytest.raises(wlcp.SolveError, match=message):
        result.raise_for_status()


def test_ratings_with_ties_and_budgets_over_six_decades(rng):
    ratings = rng.integers(0, 4, (40, 30, 8)).astype(float)
    ratings[..., 0] += 1
    budgets, supply = 10 ** rng.uniform(-3, 3, (40, 30)), rng.uniform(0.5, 2, (40, 8))
    budgets[:20] = 1
    result, slope = jax.jvp(lambda b: wlcp.fisher_market(ratings, b, supply), (budgets,), (budgets,))
    assert result.converged.all()
    assert max(map(common.market_error, ratings, budgets, supply, result.prices, result.allocation)) < 1e-7
    np.testing.assert_allclose(slope.prices, result.prices, rtol=1e-6)
    np.testing.assert_allclose(slope.utilities / result.utilities, 0, atol=1e-6)


@pytest.mark.slow
def test_derivatives_in_all_data_and_a_warm_start(rng):
    market = U + rng.random(U.shape), BUDGETS, SUPPLY

    def f(*market):
        result = wlcp.fisher_market(*market, tol=1e-12)
        return result.prices, result.utilities, result.allocation

    jax.test_util.check_grads(f, market, order=1, eps=1e-6)
    cold = wlcp.fisher_market(*market)
    warm = wlcp.fisher_market(market[0], BUDGETS * [1.01, 1, 0.99, 1], SUPPLY, start=cold)
    assert 2 * warm.iterations <= cold.iterations
