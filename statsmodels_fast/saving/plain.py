"""Turning objects into plain data, and back.

Plain data is None, a bool, a number, text or bytes; a list of plain data; a dict of it with text
keys; or a *record*, the tuple ``(kind, fields)``. Each kind has a function that gives an object's
fields, and one that builds the object from them. An object that occurs twice is saved once.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .foreign import Foreign

_SCALARS = {type(None), bool, int, float, str, bytes}


class Kind(NamedTuple):
    """How objects of one type are saved."""

    name: str
    fields: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]
    inherited: bool


class Handle(NamedTuple):
    """A model's connection to data that is stored elsewhere. It is left to pickle."""

    value: Any


_BY_NAME: dict[str, Kind] = {}
_BY_TYPE: dict[type, Kind] = {}


def register(
    name: str,
    cls: type,
    fields: Callable[[Any], dict[str, Any]],
    build: Callable[..., Any],
    *,
    inherited: bool = False,
) -> None:
    """Say how to save a type and, if `inherited`, its subclasses."""
    _BY_NAME[name] = _BY_TYPE[cls] = Kind(name, fields, build, inherited)


register("foreign", Foreign, vars, lambda **fields: Foreign(**fields).restored_or_self())


def _kind_of(cls: type) -> Kind | None:
    if cls in _BY_TYPE:
        return _BY_TYPE[cls]
    kinds = (_BY_TYPE[base] for base in cls.__mro__ if base in _BY_TYPE)
    return next((kind for kind in kinds if kind.inherited), None)


def to_plain(root: Any) -> Any:
    """An object as plain data."""
    # Each object is held beside its record, so that its id is not used again.
    records: dict[int, tuple[Any, Any]] = {}

    def convert(value: Any) -> Any:
        cls = type(value)
        if cls in _SCALARS or (cls is list and set(map(type, value)) <= _SCALARS):
            return value
        if cls is list:
            return [convert(item) for item in value]
        if cls is dict and set(map(type, value)) <= {str}:
            return {name: convert(item) for name, item in value.items()}
        if cls is Handle:
            return "handle", value.value
        if id(value) not in records:
            kind = _kind_of(cls)
            record = (
                (kind.name, convert(kind.fields(value))) if kind else convert(Foreign.of(value))
            )
            records[id(value)] = value, record
        _, record = records[id(value)]
        return record

    return convert(root)


def from_plain(root: Any, upgrade: Callable[[str, Any], Any] | None = None) -> Any:
    """The object that plain data stands for. `upgrade` converts each record's older fields."""
    built: dict[int, Any] = {}

    def convert(value: Any) -> Any:
        if type(value) is list:
            return [item if type(item) in _SCALARS else convert(item) for item in value]
        if type(value) is dict:
            return {name: convert(item) for name, item in value.items()}
        if type(value) is not tuple:
            return value
        kind, fields = value
        if kind == "handle":
            return fields
        if id(value) not in built:
            fields = convert(fields)
            built[id(value)] = _BY_NAME[kind].build(**upgrade(kind, fields) if upgrade else fields)
        return built[id(value)]

    return convert(root)
