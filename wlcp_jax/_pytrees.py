"""How classes become pytrees."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import TypeVar, dataclass_transform

import jax

Class = TypeVar("Class", bound=type)

STATIC = {"static": True}
"""The `metadata` of a field of a `struct` that is no array."""


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def struct(cls: Class) -> Class:
    """A frozen dataclass that is a pytree, for the package's own use."""
    dataclass(frozen=True)(cls)
    return jax.tree_util.register_dataclass(cls)


def pytree(cls: Class) -> Class:
    """Register a public dataclass of arrays with JAX, and with `jax.export` under its public name.

    Rebuilding one skips its checks, since JAX fills it with placeholders.
    """
    names = [each.name for each in fields(cls)]

    def flatten(node: object) -> tuple[list, None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in names], None

    def unflatten(_: None, values: Iterable[object]) -> object:
        node: object = object.__new__(cls)
        vars(node).update(zip(names, values, strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(
        cls, flatten, unflatten, lambda node: ([getattr(node, name) for name in names], None)
    )
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"wlcp_jax.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: None,
    )
    return cls
