"""The engine, on a toy job whose answer is the number of the stage that solved the problem."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wlcp_jax._driver import batch, engine, platforms

WIDTH = 8


class State(NamedTuple):
    status: jax.Array


def solved_by(easy, tentative, eager):
    first = engine.Stage(lambda easy, *_: State(jnp.where(easy, 1, -1).astype(jnp.int32)), WIDTH)
    second = engine.Stage(lambda _, old, __: State(jnp.full_like(old.status, 2)), WIDTH)
    job = engine.Job(
        begin=lambda easy: (easy, State(jnp.int32(-1)), jnp.int32(0)),
        stages=lambda *_: [first._replace(tentative=tentative), second],
        end=lambda _, __, state: state.status,
        matrices=lambda easy: easy[:1],
    )
    return np.asarray(engine.run(job, easy, 1, platforms.CPU, eager))


@pytest.mark.parametrize("eager", [True, False])
def test_a_tentative_stage_passes_over_chunks_after_a_wasted_one_and_then_tries_again(eager):
    easy = np.ones((8, WIDTH), bool)
    easy[0, 1:] = easy[5, 2:] = False  # one in eight does not pay, and two do
    expected = np.where(easy, 1, 2)
    np.testing.assert_array_equal(solved_by(easy.ravel(), False, eager), expected.ravel())
    expected[1:4] = 2
    np.testing.assert_array_equal(solved_by(easy.ravel(), True, eager), expected.ravel())


@pytest.mark.parametrize("eager", [True, False])
def test_blocks_of_one_problem_do_not_share_their_matrix(eager):
    seen = set()
    job = engine.Job(
        begin=lambda matrix: (matrix, State(jnp.int32(0)), jnp.int32(0)),
        stages=lambda _, sharing, __: seen.add(sharing) or [],
        end=lambda _, __, state: state.status,
        matrices=lambda matrix: matrix,
    )
    engine.run(job, np.ones((9, 4)), 1, replace(platforms.CPU, max_block=1), eager)
    assert seen == {1}


@pytest.mark.parametrize("limit", [64, 10**6])
@pytest.mark.parametrize("count", [1, 3, 64, 65, 1100])
def test_an_accelerator_pads_a_concrete_batch_to_at_most_twice_its_size(count, limit):
    sizes = []

    def double(block, problems, threads):
        sizes.append(len(block))
        return 2 * block

    numbers = jax.device_put(np.arange(count))
    doubled = batch.in_padded_blocks(double, numbers, 1, limit, platforms.ACCELERATOR)
    np.testing.assert_array_equal(doubled, 2 * np.arange(count))
    assert count <= sum(sizes) <= 2 * count
