"""A running transaction, and how it ended."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from . import _native
from ._errors import call, typed_errors
from ._values import Key, Value, Values, filter_of, key_of

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """How a transaction ended."""

    value: T
    """What the transaction's function returned."""
    state: _native.OutcomeState
    id: _native.TransactionId | None
    """None if it only read."""
    position: str | None
    """A position that includes it, if the origin was asked."""
    rows: list[_native.Row]
    """Once committed, a row for each write, as the origin stored it."""
    keys: Mapping[Key, Key]
    """Once committed, the real key for each provisional one."""
    attempts: int
    """How many times it was run."""


def outcome_of(value: T, raw: _native.RawOutcome) -> Outcome[T]:
    keys = {swap.provisional: swap.real for swap in raw.swaps}
    return Outcome(value, raw.state, raw.id, raw.position, raw.rows, keys, raw.attempts)


class Transaction:
    """Reads are awaited. Writes are not: they are only noted until the commit."""

    def __init__(self, raw: _native.RawTransaction) -> None:
        self._raw = raw

    async def get(self, table: str, key: Key | Value) -> Values | None:
        """A row's values, or None if there is no such row."""
        return (await self.get_many(table, [key]))[0]

    async def get_many(self, table: str, keys: Iterable[Key | Value]) -> list[Values | None]:
        """Several rows, with one request at most."""
        return list(await call(self._raw.get_many(table, [key_of(key) for key in keys])))

    async def select(
        self,
        table: str,
        where: str | None = None,
        params: Iterable[Value] = (),
        *,
        order: str | None = None,
        limit: int | None = None,
        cursor: str | None = None,
    ) -> _native.Page:
        """The rows that match a filter. A row that joins or leaves them is a conflict too."""
        return await call(self._raw.select(table, filter_of(where, params, order, limit, cursor)))

    def insert(self, table: str, values: Values) -> Key:
        """Gives the row's key, which is provisional if `values` leaves it to the origin."""
        with typed_errors():
            return self._raw.insert(table, dict(values))

    def update(self, table: str, key: Key | Value, values: Values) -> None:
        """Sets the named columns."""
        with typed_errors():
            self._raw.update(table, key_of(key), dict(values))

    def add(self, table: str, key: Key | Value, column: str, amount: float) -> None:
        """Changes a number without reading it."""
        with typed_errors():
            self._raw.add(table, key_of(key), column, amount)

    def delete(self, table: str, key: Key | Value) -> None:
        """Deletes a row."""
        with typed_errors():
            self._raw.delete(table, key_of(key))
