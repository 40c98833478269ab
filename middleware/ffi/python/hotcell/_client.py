"""The client."""

import asyncio
import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from datetime import timedelta
from typing import Any, Literal, Self, TypeVar

from . import _native
from ._errors import ClosedError, InvalidError, call
from ._native import Conflict, Mode, Need, Page, Progress, Row, Rows, Status, TransactionId
from ._transaction import Outcome, Transaction, outcome_of
from ._values import Key, Value, filter_of, key_of, params_of

T = TypeVar("T")


class _TokenProvider(_native.RawTokenProvider):
    """Runs the app's provider on the event loop that opened the client."""

    def __init__(self, token: str | Callable[[], Awaitable[str]]) -> None:
        self._token = token
        self._loop = asyncio.get_running_loop()

    def ask(self, reply: _native.RawTokenReply) -> None:
        def answer(asked: Future[str]) -> None:
            try:
                reply.give(asked.result())
            except Exception as error:
                reply.fail(repr(error))

        if self._loop.is_closed():
            reply.fail("its event loop is closed")
        else:
            asyncio.run_coroutine_threadsafe(self._provide(), self._loop).add_done_callback(answer)

    async def _provide(self) -> str:
        return self._token if isinstance(self._token, str) else await self._token()


class _ProgressListener(_native.RawProgressListener):
    def __init__(self, listener: Callable[[Progress], object] | None) -> None:
        self._listener = listener
        self._loop = asyncio.get_running_loop()

    def report(self, progress: Progress) -> None:
        if self._listener:
            with suppress(RuntimeError):  # The loop has closed, so nobody listens.
                self._loop.call_soon_threadsafe(self._listener, progress)


async def _items(next_item: Callable[[], Awaitable[T | None]]) -> AsyncGenerator[T, None]:
    while (item := await call(next_item())) is not None:
        yield item


class Client:
    """A replica and its link to a station. Use it with `async with`, or call `open` and `close`.

    Stations are tried in order. Without `replica`, a temporary file is used. A `token` that is an async
    function is asked at first, and again whenever a station refuses its last answer.
    """

    def __init__(
        self,
        *stations: str,
        replica: str | os.PathLike[str] | None = None,
        token: str | Callable[[], Awaitable[str]] | None = None,
        budget_bytes: int | None = None,
        root_certificates: str | None = None,
        mode: Mode = Mode.PUSH,
        eviction: str | None = None,
        deadline: timedelta | None = None,
        paused: bool = False,
        refresh_bytes: int | None = None,
        reset_cache: bool = False,
    ) -> None:
        self._token = token
        self._opened: _native.RawClient | None = None
        self._options = _native.RawOptions(
            stations=list(stations),
            replica=None if replica is None else os.fspath(replica),
            budget_bytes=budget_bytes,
            root_certificates=root_certificates,
            mode=mode,
            eviction=eviction,
            deadline=deadline,
            paused=paused,
            refresh_bytes=refresh_bytes,
            reset_cache=reset_cache,
        )

    @property
    def _raw(self) -> _native.RawClient:
        if self._opened is None:
            raise ClosedError("the client is not open; use `async with`, or await its open()")
        return self._opened

    async def open(self) -> Self:
        """Opens the replica, without waiting for the network."""
        if self._opened is None:
            tokens = None if self._token is None else _TokenProvider(self._token)
            self._opened = await call(_native.raw_open(self._options, tokens))
        return self

    async def close(self) -> None:
        """Ends the watches and frees the replica. The outbox stays in it."""
        raw, self._opened = self._opened, None
        if raw is not None:
            await asyncio.shield(call(raw.shut()))

    async def __aenter__(self) -> Self:
        return await self.open()

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def get(self, table: str, key: Key | Value, *, need: Need = Need.FRESH) -> Row:
        """A row, or its absence, with its freshness. A key of several columns is a tuple."""
        return (await self.get_many(table, [key], need=need))[0]

    async def get_many(
        self, table: str, keys: Iterable[Key | Value], *, need: Need = Need.FRESH
    ) -> list[Row]:
        """Several rows from one state of the origin."""
        return await call(self._raw.get_many(table, [key_of(key) for key in keys], need))

    async def select(
        self,
        table: str,
        where: str | None = None,
        params: Iterable[Value] = (),
        *,
        order: str | None = None,
        limit: int | None = None,
        cursor: str | None = None,
        need: Need = Need.FRESH,
    ) -> Page:
        """The rows that match a filter, cached as a whole."""
        return await call(self._raw.select(table, filter_of(where, params, order, limit, cursor), need))

    async def query(self, sql: str, params: Iterable[Value] = ()) -> Rows:
        """Runs read-only SQL on the replica."""
        return await call(self._raw.query(sql, params_of(params)))

    def watch(self, sql: str, params: Iterable[Value] = ()) -> AsyncGenerator[Rows, None]:
        """A query's result now, and whenever it differs."""
        return _items(self._raw.watch(sql, params_of(params)).next)

    def watch_row(self, table: str, key: Key | Value) -> AsyncGenerator[Row, None]:
        """A row now, and whenever it differs."""
        return _items(self._raw.watch_row(table, key_of(key)).next)

    async def pin(
        self,
        table: str,
        where: str | None = None,
        params: Iterable[Value] = (),
        *,
        progress: Callable[[Progress], object] | None = None,
    ) -> int:
        """Holds the matching rows whole and keeps them current. Gives their number."""
        return await call(self._raw.pin(table, filter_of(where, params), _ProgressListener(progress)))

    async def unpin(self, table: str, where: str | None = None, params: Iterable[Value] = ()) -> bool:
        """False if there was no such pin."""
        return await call(self._raw.unpin(table, filter_of(where, params)))

    async def prefetch(
        self, what: Literal["hot_set", "history"] | Iterable[Iterable[tuple[str, Key | Value]]]
    ) -> int:
        """Fetches the station's hot set, this client's usual rows, or those of upcoming transactions."""
        plans: Any = _native.Prefetch  # UniFFI makes the variants its subclasses only at run time.
        if not isinstance(what, str):
            rows = [[_native.RowId(table=table, key=key_of(key)) for table, key in each] for each in what]
            plan = plans.TRANSACTIONS(rows)
        elif what in ("hot_set", "history"):
            plan = plans.HOT_SET() if what == "hot_set" else plans.HISTORY()
        else:
            raise InvalidError(f'cannot prefetch {what!r}; give "hot_set", "history" or lists of rows')
        return await call(self._raw.prefetch(plan))

    async def transaction(
        self,
        body: Callable[[Transaction], Awaitable[T]],
        *,
        online_only: bool = False,
        skip_key_checks: bool = False,
    ) -> Outcome[T]:
        """Runs `body` and commits or queues its writes. After a conflict it runs `body` again.

        If `body` raises, nothing is written.
        """
        raw = await call(self._raw.begin())
        try:
            while True:
                value = await body(Transaction(raw))
                if outcome := await call(raw.commit(online_only, skip_key_checks)):
                    return outcome_of(value, outcome)
        finally:
            raw.end()

    async def outcome(self, id: TransactionId) -> Outcome[None]:
        """Waits until the origin has decided a queued transaction."""
        return outcome_of(None, await call(self._raw.outcome(id)))

    async def conflicts(self) -> list[Conflict]:
        """The queued transactions that the origin refused."""
        return await call(self._raw.conflicts())

    async def retry(self, id: TransactionId) -> Outcome[None]:
        """Sends a conflict's writes as a new transaction, without its old reads."""
        return outcome_of(None, await call(self._raw.retry(id)))

    async def dismiss(self, id: TransactionId) -> bool:
        """Forgets a conflict. False if there was none."""
        return await call(self._raw.dismiss(id))

    async def status(self) -> Status:
        """The link, the replica and the outbox now."""
        return await call(self._raw.status())

    def watch_status(self) -> AsyncGenerator[Status, None]:
        """The status now, and whenever anything but its counters differs."""
        return _items(self._raw.watch_status().next)

    async def sync(self) -> Status:
        """Connects, drains the outbox and catches up."""
        return await call(self._raw.sync())

    async def pause(self) -> None:
        """Stays off the network until `resume`."""
        await call(self._raw.set_paused(True))

    async def resume(self) -> None:
        """Connects again."""
        await call(self._raw.set_paused(False))

    async def move_to(self, station: str) -> None:
        """Goes on with another station of the same origin."""
        await call(self._raw.move_to(station))

    async def sign_out(self, *, force: bool = False) -> None:
        """Closes and erases the replica. Unless forced, refuses while it holds an outbox or conflicts."""
        await call(self._raw.sign_out(force))
        self._opened = None
