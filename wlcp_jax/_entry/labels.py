"""Labels from pandas and xarray. Arrays are matched by position, so labels that disagree are an error."""

from collections.abc import Hashable, Iterator
from typing import Any

from wlcp_jax._entry.arrays import is_from, is_pandas

_SHOWN = 6
"""Labels named in a message."""


def labels_of(value: Any) -> Iterator[tuple[int, Hashable, Any]]:
    """Each axis, counted from the last as -1, with xarray's name for it and its labels, if any."""
    if is_pandas(value):
        yield from ((axis, None, labels) for axis, labels in enumerate(value.axes, -value.ndim))
    elif is_from("xarray", ("DataArray",), value):
        yield from ((axis, dim, value.indexes.get(dim)) for axis, dim in enumerate(value.dims, -value.ndim))
    elif isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        for part in value:
            yield from labels_of(part)


class Labels:
    """The labels seen so far on each dimension of a problem."""

    def __init__(self) -> None:
        self.seen: dict[str, list[tuple[str, Any]]] = {}
        self.places: dict[Hashable, tuple[str, str]] = {}

    def place(self, name: str, dim: Hashable, dimension: str) -> None:
        """A named axis that is part of the batch in one array must be the same part in all."""
        other, known = self.places.setdefault(dim, (name, dimension))
        if dim is not None and known != dimension and "batch" in known + dimension:
            raise ValueError(
                f"{name} has the dimension {dim!r} in another place than {other} has. Axes are matched by "
                "position, with the batch first, so transpose one of them"
            )

    def add(self, name: str, dimension: str, labels: Any, may_rename: bool) -> None:
        """`may_rename` allows wholly new labels, as for a matrix that names rows and columns apart."""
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


def _are_positions(labels: Any) -> bool:
    return labels.dtype.kind in "iu" and list(labels) == list(range(len(labels)))


def _show(labels: Any) -> str:
    return str(labels[:_SHOWN].tolist())[:-1] + (", ...]" if len(labels) > _SHOWN else "]")
