"""A bounded cache of compiled programs, which drops those that were used least recently.

Each kernel takes three of the 65,530 memory maps that Linux allows a process by default, and XLA crashes when
none is left. A shape needs several programs, each of many kernels, so thirty shapes can use up the maps.
`jax.jit` would keep the code for thousands.
"""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial, wraps
from pathlib import Path

import jax

from wlcp_jax._arrays import PyTree

_MANY_MAPS, _NEARLY_ALL_MAPS = 24_000, 48_000
"""The counts of memory maps at which programs are dropped.

Above `_MANY_MAPS`, our oldest programs go. Above `_NEARLY_ALL_MAPS`, the rest must be held by the user's own
`jit` of a solve, and only clearing all of JAX's caches keeps the process alive.
"""

_FEWEST, _MOST = 64, 2048
"""The cache shrinks to `_FEWEST` programs while there are many maps, and otherwise holds `_MOST`.

A gradient at one shape takes about ten.
"""

_DROPPED = 4
"""The most programs dropped for each new one. It exceeds 1, so that small ones make room for large ones."""

_programs: OrderedDict[Hashable, Callable] = OrderedDict()
_lock = threading.Lock()


def compiled(f: Callable, static: int = 0, **options: PyTree) -> Callable:
    """Like `jax.jit` with these `options`, but the cache here holds the programs, and can drop them.

    The result takes only positional arguments. The first `static` of them are static, and must be hashable.
    """

    @wraps(f)
    def call(*arguments: PyTree) -> PyTree:
        fixed, arrays = arguments[:static], arguments[static:]
        shapes = tuple(getattr(v, "shape", ()) for v in jax.tree.leaves(arrays))

        def make() -> Callable:
            # JAX keeps code for as long as its function lives, so each shape gets a function of its own.
            return jax.jit(partial(f, *fixed), **options)

        return cached((f, fixed, shapes, repr(options)), make)(*arrays)

    return call


def cached(key: Hashable, make: Callable[[], Callable]) -> Callable:
    """Return the program with this `key`, and call `make` for it if it is new or has been dropped."""
    with _lock:
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key]
        _make_room()
    program = make()  # outside the lock, since it may trace, and so wait for another thread's trace
    with _lock:
        return _programs.setdefault(key, program)


def _make_room() -> None:
    """Drop a few of the oldest programs if there are too many. The caller must hold the lock."""
    maps = count_maps()
    if maps > _NEARLY_ALL_MAPS:
        jax.clear_caches()
    surplus = len(_programs) - (_FEWEST if maps > _MANY_MAPS else _MOST)
    for _ in range(min(surplus, _DROPPED)):
        _programs.popitem(last=False)


def count_maps() -> int:
    """Count the memory maps of this process, or return 0 on a system that does not list them."""
    with contextlib.suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0
