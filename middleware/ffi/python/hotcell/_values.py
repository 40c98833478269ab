"""Python's values as SQL values, and back. The generated code calls `lift` and `lower`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from . import _native

Value: TypeAlias = int | float | str | bytes | None
Values: TypeAlias = Mapping[str, Value]
Key: TypeAlias = tuple[Value, ...]


class RawText(bytes):
    """Text that is not valid UTF-8, which SQLite allows."""


def lift(value: Any) -> Value:  # noqa: ANN401 - UniFFI builds the variants' classes at run time
    if value.is_null():
        return None
    return RawText(value[0]) if value.is_raw_text() else value[0]


def lower(value: object) -> object:
    match value:
        case None:
            return _native.SqlValue.NULL()
        case int():
            return _native.SqlValue.INTEGER(int(value))
        case float():
            return _native.SqlValue.REAL(value)
        case str():
            return _native.SqlValue.TEXT(value)
        case RawText():
            return _native.SqlValue.RAW_TEXT(value)
        case bytes() | bytearray() | memoryview():
            return _native.SqlValue.BLOB(bytes(value))
    raise TypeError(f"a column cannot hold a {type(value).__name__}; give an int, float, str, bytes or None")


def key_of(key: Key | Value) -> Key:
    return tuple(key) if isinstance(key, tuple | list) else (key,)


def params_of(params: Iterable[Value]) -> list[Value]:
    if isinstance(params, str | bytes | Mapping):
        raise TypeError("params is a list with a value for each ?; put a single value in brackets")
    return list(params)


def filter_of(
    where: str | None,
    params: Iterable[Value],
    order: str | None = None,
    limit: int | None = None,
    cursor: str | None = None,
) -> _native.RawFilter:
    return _native.RawFilter(text=where, params=params_of(params), order=order, limit=limit, cursor=cursor)
