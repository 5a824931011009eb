"""Checks labels from pandas and xarray.

Arrays are matched by position, so labels that disagree are an error.
"""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from wlcp_jax._entry.conversion import is_from, is_pandas

_SHOWN = 6
"""The most labels that an error message shows."""


def labels_of(value: Any) -> Iterator[tuple[int, Hashable, Any]]:
    """Yield `(axis, name, labels)` for each axis of a value from pandas or xarray, or of those in a list.

    Axes count from the last, which is -1. The name is that of xarray's dimension. Either it or the labels may
    be `None`, if the user gave none.
    """
    if is_pandas(value):
        yield from ((axis, None, labels) for axis, labels in enumerate(value.axes, -value.ndim))
    elif is_from("xarray", ("DataArray",), value):
        for i, dim in enumerate(value.dims):
            yield i - value.ndim, None if dim == f"dim_{i}" else dim, value.indexes.get(dim)
    elif isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        for part in value:
            yield from labels_of(part)


class _Place(NamedTuple):
    """Records that the argument `name` has xarray's `dim` on this `dimension` of the problem or the batch."""

    name: str
    dim: Hashable
    dimension: str


class Labels:
    """The labels, and xarray's names of axes, seen so far on each dimension of a problem or its batch."""

    def __init__(self) -> None:
        self.seen: dict[str, list[tuple[str, Any]]] = {}
        self.places: list[_Place] = []

    def place(self, name: str, dim: Hashable, dimension: str, in_matrix: bool) -> None:
        """Record that the argument `name` has xarray's `dim` on this `dimension`, or raise if that conflicts.

        xarray would match axes by name, so an axis must have a name that other arguments have on the same
        dimension. The last two axes of a matrix cannot be meant as a batch, so they may bring in new names.
        """
        elsewhere = [old for old in self.places if old.dim == dim and old.dimension != dimension]
        here = [old for old in self.places if old.dimension == dimension]
        for old in elsewhere:
            if "batch" in old.dimension + dimension:
                raise _mismatch(f"{name} has the dimension {dim!r} in another place than {old.name} has")
        is_new_name = in_matrix and not elsewhere
        if here and not is_new_name and dim not in (old.dim for old in here):
            raise _mismatch(f"{name} has the dimension {dim!r} where {here[0].name} has {here[0].dim!r}")
        self.places.append(_Place(name, dim, dimension))

    def add(self, name: str, dimension: str, labels: Any, may_rename: bool) -> None:
        """Record the `labels` of the argument `name` on this `dimension`, or raise if they conflict.

        `may_rename` allows wholly new labels, as for a matrix that names its rows and its columns
        differently.
        """
        seen = self.seen.setdefault(dimension, [])
        if any(labels.equals(known) for _, known in seen):
            return
        for other, known in seen:
            # Positions, which pandas supplies by default, disagree only with a shuffle of themselves.
            unlabelled = _are_positions(labels) or _are_positions(known)
            if len(labels) == len(known) and (
                set(labels) == set(known)
                if unlabelled
                else not (may_rename and set(labels).isdisjoint(known))
            ):
                raise ValueError(
                    f"{name} has the labels {_show(labels)} where {other} has {_show(known)}. Entries are "
                    "matched by position, so reindex one of them, or pass .to_numpy() to ignore labels"
                )
        seen.append((name, labels))


def _mismatch(what: str) -> ValueError:
    return ValueError(
        f"{what}. Axes are matched by position, with the batch first, so transpose or rename one of them, "
        "or give both the same dimensions with xarray.broadcast"
    )


def _are_positions(labels: Any) -> bool:
    """Whether the labels are `0, 1, 2, ...`, which is what pandas supplies by default."""
    return labels.dtype.kind in "iu" and list(labels) == list(range(len(labels)))


def _show(labels: Any) -> str:
    return str(labels[:_SHOWN].tolist())[:-1] + (", ...]" if len(labels) > _SHOWN else "]")
