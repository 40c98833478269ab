"""What can go wrong, in the few kinds that an app treats differently."""

from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from . import _native

T = TypeVar("T")


class HotcellError(Exception):
    """Why a call failed, in one sentence with the cause and the remedy."""


class UnavailableError(HotcellError):
    """The answer is not held and no station gives it."""


class InvalidError(HotcellError):
    """The call itself is at fault: an unknown table or column, or a bad key, filter or setting."""


class DeniedError(HotcellError):
    """The token is refused or does not allow this, or the replica belongs to another user."""


class RejectedError(HotcellError):
    """The origin refused the transaction."""

    def __init__(self, conflict: _native.Conflict) -> None:
        super().__init__(conflict)
        self.conflict = conflict

    def __str__(self) -> str:
        return self.conflict.reason


class StorageError(HotcellError):
    """The replica is locked or damaged, the disk is full, or a pin exceeds the budget."""


class ClosedError(HotcellError):
    """The client is not open."""


_KINDS = {
    "Unavailable": UnavailableError,
    "Invalid": InvalidError,
    "Denied": DeniedError,
    "Storage": StorageError,
    "Closed": ClosedError,
}


@contextmanager
def typed_errors() -> Iterator[None]:
    try:
        yield
    except _native.RawError as error:
        raw: Any = error
        kind = type(error).__name__
        raise (RejectedError(raw.conflict) if kind == "Rejected" else _KINDS[kind](raw.reason)) from None


async def call(raw: Awaitable[T]) -> T:
    with typed_errors():
        return await raw
