"""pandas labels. Arrays are matched by position, so labels that say otherwise are an error."""

from collections.abc import Iterator
from typing import Any

from wlcp_jax._entry.arrays import is_pandas

_SHOWN = 6
"""Labels named in a message."""


def labels_of(value: Any) -> Iterator[tuple[int, Any]]:
    """Each labelled axis, counted from the last as -1, with its labels."""
    if is_pandas(value):
        yield from enumerate(value.axes, -value.ndim)
    elif (
        isinstance(value, list | tuple)
        and value
        and (is_pandas(value[0]) or isinstance(value[0], list | tuple))
    ):
        for part in value:
            yield from labels_of(part)


class Labels:
    """The labels seen so far on each dimension of a problem."""

    def __init__(self) -> None:
        self.seen: dict[str, list[tuple[str, Any]]] = {}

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
