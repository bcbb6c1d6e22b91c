"""Saves the state of a search as plain data and arrays, and rebuilds it. No pickles.

Only subclasses of `Stateful` that are already imported can be rebuilt, so reading a checkpoint
imports nothing and calls no code that the checkpoint names.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from distopt.core.errors import DistoptError


class Stateful:
    """An object that is saved attribute by attribute."""

    _classes: ClassVar[dict[str, type["Stateful"]]] = {}

    def __init_subclass__(cls) -> None:
        Stateful._classes[_name(cls)] = cls

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def _name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def snapshot(value: object, shared: Mapping[str, object]) -> tuple[Any, list[np.ndarray]]:
    """A JSON tree and the arrays that it refers to. `shared` objects are saved by name only."""
    arrays: list[np.ndarray] = []
    names = {id(item): name for name, item in shared.items()}
    seen: dict[int, tuple[int, object]] = {}  # holds each object, so that no id is used again

    def save(item: Any, path: str) -> Any:
        if isinstance(item, np.generic):
            return {"scalar": save(np.asarray(item), path)}
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, bytes):
            return {"bytes": item.hex()}
        if id(item) in names:
            return {"shared": names[id(item)]}
        if id(item) in seen:
            return {"same": seen[id(item)][0]}
        if type(item) is tuple:
            return {"tuple": [save(part, path) for part in item]}
        number = len(seen)
        seen[id(item)] = number, item
        return {"id": number, **save_new(item, path)}

    def save_new(item: Any, path: str) -> dict[str, Any]:
        if isinstance(item, np.ndarray) and item.dtype.kind in "biufc":
            arrays.append(item.copy())
            return {"array": len(arrays) - 1}
        if isinstance(item, np.random.Generator) and type(item.bit_generator) is np.random.PCG64:
            return {"generator": item.bit_generator.state}
        if type(item) is list:
            return {"list": [save(part, path) for part in item]}
        if type(item) is dict:
            return {"dict": [[save(key, path), save(part, path)] for key, part in item.items()]}
        if isinstance(item, type) and issubclass(item, Stateful):
            return {"class": _name(item)}
        if isinstance(item, Stateful):
            state, owner = item.__getstate__(), type(item).__name__
            fields = {key: save(part, f"{owner}.{key}") for key, part in state.items()}
            return {"object": _name(type(item)), "fields": fields}
        raise DistoptError(
            f"{path} holds a {type(item).__name__}, which a checkpoint cannot store. Keep state "
            "in numbers, strings, numeric arrays, lists, tuples and dicts."
        )

    return save(value, "the state"), arrays


def restore(tree: Any, arrays: list[np.ndarray], shared: Mapping[str, object]) -> Any:
    built: dict[int, Any] = {}

    def known(name: str) -> type[Stateful]:
        if name not in Stateful._classes:
            raise DistoptError(f"The checkpoint needs the class {name}: import it, then resume.")
        return Stateful._classes[name]

    def load(node: Any) -> Any:
        match node:
            case {"scalar": array}:
                return load(array)[()]
            case {"bytes": digits}:
                return bytes.fromhex(digits)
            case {"shared": name}:
                return shared[name]
            case {"same": number}:
                return built[number]
            case {"tuple": parts}:
                return tuple(load(part) for part in parts)
            case {"id": number}:
                built[number] = load_new(node)
                return built[number]
        return node

    def load_new(node: dict[str, Any]) -> Any:
        match node:
            case {"array": index}:
                return arrays[index].copy()
            case {"generator": state}:
                generator = np.random.default_rng(0)
                generator.bit_generator.state = state
                return generator
            case {"list": parts}:
                return [load(part) for part in parts]
            case {"dict": items}:
                return {load(key): load(part) for key, part in items}
            case {"class": name}:
                return known(name)
        item = built[node["id"]] = object.__new__(known(node["object"]))
        item.__setstate__({key: load(part) for key, part in node["fields"].items()})
        return item

    return load(tree)
