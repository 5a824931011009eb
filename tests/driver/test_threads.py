"""Concrete batches on several cores. The cores are pretended, so these tests need only one."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from problems import assert_close, planted, quietly

import wlcp_jax as wlcp
from wlcp_jax._driver import engine, platforms, threads

TIMEOUT = 120


@pytest.fixture
def workers(monkeypatch):
    """Pretends five cores, and collects the threads that sweep a stage."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(5), raising=False)
    monkeypatch.delenv(threads.SETTING, raising=False)
    seen, jit = set(), engine._jit

    def watched(*key):
        return lambda *arguments: seen.add(threading.current_thread()) or jit(*key)(*arguments)

    monkeypatch.setattr(engine, "_jit", watched)
    return seen


def on_host():
    return platforms.for_platform(jax.default_backend(), eager=True).on_host


@pytest.mark.parametrize("batch", [1001, 3001])  # spans of one block, and several blocks
@pytest.mark.parametrize("shared", [True, False])
def test_the_answers_and_gradients_are_those_of_one_core(rng, workers, monkeypatch, shared, batch):
    monkeypatch.setattr(engine, "_THREAD_WORK", 1)
    (M, q, w), (x, _) = planted(rng, batch=batch, shared=shared, zeros=0.3)

    def value_and_gradient():
        value, pull_back = jax.vjp(lambda q: wlcp.solve(M, q, w).x, q)
        return value, pull_back(value)[0]

    together = value_and_gradient()
    assert (len(workers - {threading.current_thread()}) > 1) == on_host()
    workers.clear()
    monkeypatch.setenv(threads.SETTING, "1")
    np.testing.assert_array_equal(together, value_and_gradient())
    assert workers == {threading.current_thread()}
    assert_close(together[0], x, 1e-6)


@pytest.mark.slow
def test_a_few_hard_problems_are_shared_out_too(rng, workers, monkeypatch):
    monkeypatch.setattr(engine, "_THREAD_WORK", 1)
    (M, q, w), _ = planted(rng, kind="skew", zeros=0.5)
    M[::7], q[::7] = 0, -1
    together = quietly(wlcp.solve, M, q, w)
    monkeypatch.setenv(threads.SETTING, "1")
    jax.tree.map(np.testing.assert_array_equal, together, quietly(wlcp.solve, M, q, w))
    assert (together.status[::7] == wlcp.Status.INFEASIBLE).all()


@pytest.mark.parametrize("cap", ["0", "-1", "two", "1.5"])
def test_a_bad_cap_is_named(monkeypatch, cap):
    monkeypatch.setenv(threads.SETTING, cap)
    with pytest.raises(ValueError, match="WLCP_JAX_NUM_THREADS must be a positive integer"):
        threads.available()


def test_workers_have_the_settings_of_their_caller():
    def settings(_):
        ones = jax.numpy.ones(2)
        guard = jax.transfer_guard_device_to_host.value
        return ones.dtype, ones.device, jax.default_matmul_precision.value, guard

    device = jax.devices()[-1]
    with (
        jax.enable_x64(False),
        jax.default_device(device),
        jax.default_matmul_precision("bfloat16"),
        jax.transfer_guard_device_to_host("log"),
    ):
        found = threads.each(lambda item: str(settings(item)), range(3), 3)
        assert found == [str((np.dtype("float32"), device, "bfloat16", "log"))] * 3


def test_ctrl_c_ends_a_call_without_the_rest_of_its_batch():
    begun = []

    def work(item):
        begun.append(item)
        if item == 10:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.02)

    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threads.each(work, range(1000), 2)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(begun) < 1000
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("wlcp_jax")]


def test_callers_in_several_threads_leave_openblas_as_it_was(rng, workers):
    batches = [planted(rng, batch=3001, zeros=0.3) for _ in range(4)]
    exchange = threads._exchange_threads()
    before = exchange(2)
    try:
        with ThreadPoolExecutor(4) as callers:
            results = list(callers.map(lambda batch: wlcp.solve(*batch[0]), batches))
        with threads.OPENBLAS.limited_to(1):
            during = exchange(1)
    finally:
        after = exchange(before)
    assert (during, after) == (1, 2) or exchange is int
    for result, (_, (x, _)) in zip(results, batches, strict=True):
        assert_close(result.x, x, 1e-6)


@pytest.mark.slow
def test_a_worker_process_solves_a_batch(rng):
    problem, (x, _) = planted(rng, batch=3001)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        assert_close(process.submit(wlcp.solve, *problem).result(TIMEOUT).x, x, 1e-3)
