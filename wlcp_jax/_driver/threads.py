"""Spreads the work on concrete arrays over the cores of a CPU.

XLA runs each of our loops on one core, so the parts of a batch go to threads. No part depends on how many
threads there are, and so no answer does.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import jax

Item = TypeVar("Item")
Output = TypeVar("Output")

SETTING = "WLCP_JAX_NUM_THREADS"
"""The environment variable that caps the threads of a call."""

_LOCAL_SETTINGS = (
    *(jax.enable_x64, jax.default_device, jax.default_matmul_precision),
    *(jax.numpy_dtype_promotion, jax.numpy_rank_promotion),
    *(jax.debug_nans, jax.debug_infs, jax.log_compiles, jax.no_tracing),
    *(jax.transfer_guard_host_to_device, jax.transfer_guard_device_to_device),
    jax.transfer_guard_device_to_host,
)
"""The settings that JAX keeps for each thread, which a worker must therefore copy from its caller."""


def available() -> int:
    """Return the number of cores that this process may use, capped by the variable that `SETTING` names."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cap = os.environ.get(SETTING, "").strip() or str(cores)
    if not cap.isdecimal() or int(cap) < 1:
        raise ValueError(f"{SETTING} must be a positive integer, but is {cap!r}")
    return min(cores, int(cap))


def each(f: Callable[[Item], Output], items: Sequence[Item], threads: int) -> list[Output]:
    """Apply `f` to each item in up to this many threads, and return the results in order.

    After an error or Ctrl-C, no further item is begun.
    """
    if min(threads, len(items)) <= 1:
        return list(map(f, items))
    settings = [(setting, setting.value) for setting in _LOCAL_SETTINGS]

    def as_the_caller(item: Item) -> Output:
        with ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            stack.enter_context(jax.disable_jit(False))
            return jax.block_until_ready(f(item))

    pool = ThreadPoolExecutor(threads, "wlcp_jax")
    try:
        return list(pool.map(as_the_caller, items))
    finally:
        pool.shutdown(cancel_futures=True)


class _OpenBlas:
    """Limits the threads of OpenBLAS, the library behind JAX's factorisations on a CPU.

    From about order 128 it starts threads of its own, which spin while they wait for each other. They gain
    little below order 1,000, and on a busy machine they can be a hundred times slower.
    """

    def __init__(self) -> None:
        self._lock, self._callers, self._before = threading.Lock(), 0, 0

    @contextmanager
    def limited_to(self, threads: int) -> Iterator[None]:
        """Allow OpenBLAS at most this many threads, or only one if another caller has set a limit too.

        The count belongs to the whole process, so the last caller to leave restores it.
        """
        with self._lock:
            if not self._callers:
                self._before = _exchange_threads()(1)
            self._callers += 1
            _exchange_threads()(min(threads, self._before) if self._callers == 1 else 1)
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    _exchange_threads()(self._before)


OPENBLAS = _OpenBlas()


@cache
def _exchange_threads() -> Callable[[int], int]:
    """Return a function that sets OpenBLAS's number of threads and returns the old number.

    With any other BLAS, that function changes nothing.
    """
    from scipy.linalg import cython_lapack  # slow to import, and JAX too waits until it needs it

    return getattr(ctypes.CDLL(cython_lapack.__file__), "openblas_set_num_threads_local", int)
