"""A method's state as the named arrays of a checkpoint, and back again.

A state is made of frozen dataclasses, dictionaries, arrays and numbers, and each array or number is
stored under its path. Its tuples go into the header as JSON: they hold sentences, or the records of
iterations. A change of a state's fields needs a new `FORMAT_VERSION` and a migration.
"""

from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from dmet_mpi.common import Array, Saved

Tree = dict[str, Any]  # nested dictionaries


def flatten(tree: Any, prefix: str = "") -> dict[str, Array]:
    """The arrays and the numbers."""
    leaves = _leaves(tree, prefix).items()
    return {path: np.asarray(leaf) for path, leaf in leaves if not isinstance(leaf, tuple)}


def tuples(tree: Any) -> dict[str, Any]:
    return {
        path: plain(leaf) for path, leaf in _leaves(tree, "").items() if isinstance(leaf, tuple)
    }


def plain(record: Any) -> Any:
    """As JSON. Unlike `asdict`, this does not copy every number."""
    if is_dataclass(record):
        return {name: plain(value) for name, value in vars(record).items()}
    has_records = isinstance(record, tuple | list) and any(map(is_dataclass, record[:1]))
    return list(map(plain, record)) if has_records else record


def nest(leaves: Mapping[str, Any]) -> Tree:
    tree: Tree = {}
    for path, leaf in leaves.items():
        *groups, name = path.split("/")
        node = tree
        for group in groups:
            node = node.setdefault(group, {})
        node[name] = leaf.item() if isinstance(leaf, np.ndarray) and not leaf.ndim else leaf
    return tree


def build(kind: Any, tree: Any) -> Any:
    """The value of the type `kind` that `tree` holds. What it lacks takes its default, or None."""
    origin, arguments = get_origin(kind), get_args(kind)
    if tree is None or kind is Any:
        return tree
    if origin is UnionType:
        return build(arguments[0], tree)
    if kind == Saved:
        return flatten(tree)
    if origin is dict:
        return {arguments[0](key): build(arguments[1], value) for key, value in tree.items()}
    if origin in (tuple, list):
        return origin(
            [build(arguments[0], x) for x in tree] if is_dataclass(arguments[0]) else tree
        )
    if not is_dataclass(kind):
        return tree
    hints = get_type_hints(kind)
    required = [f.name for f in fields(kind) if f.default is f.default_factory is MISSING]
    names = hints.keys() & {*tree, *required}
    return kind(**{name: build(hints[name], tree.get(name)) for name in names})  # type: ignore[operator]


def _leaves(tree: Any, prefix: str) -> dict[str, Any]:
    leaves: dict[str, Any] = {}
    items = {f.name: getattr(tree, f.name) for f in fields(tree)} if is_dataclass(tree) else tree
    for name, value in items.items():
        if isinstance(value, dict) or is_dataclass(value):
            leaves |= _leaves(value, f"{prefix}{name}/")
        elif value is not None:
            leaves[f"{prefix}{name}"] = value
    return leaves
