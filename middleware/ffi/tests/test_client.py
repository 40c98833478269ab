"""The installed wheel against a real station, which .ci/bindings starts."""

import asyncio
import math
import os
import sqlite3
import tempfile
import threading
import unittest
from contextlib import closing, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import hotcell
from hotcell import Client, Freshness, LinkState, Need, OutcomeState, Transaction

STATION, TOKEN, ORIGIN = (os.environ[f"HOTCELL_{name}"] for name in ("STATION", "TOKEN", "ORIGIN"))
PATIENCE = timedelta(seconds=60)


def at_origin(sql: str) -> list[Any]:
    """Another program's statement."""
    with closing(sqlite3.connect(ORIGIN, timeout=60)) as origin, origin:
        return origin.execute(sql).fetchall()


async def sell(tx: Transaction) -> hotcell.Key:
    item = await tx.get("Item", 1)
    assert item is not None and isinstance(item["Stock"], int)
    tx.update("Item", 1, {"Stock": item["Stock"] - 1})
    return tx.insert("Sale", {"ItemId": 1})


class ClientTest(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self) -> None:
        asyncio.get_running_loop().slow_callback_duration = math.inf
        at_origin("UPDATE Item SET Stock = 10")
        self.replica = Path(self.enterContext(tempfile.TemporaryDirectory())) / "replica.db"
        client = Client(STATION, replica=self.replica, token=TOKEN, deadline=PATIENCE)
        self.db = await self.enterAsyncContext(client)
        await self.db.sync()

    async def queue_a_sale(self) -> tuple[hotcell.TransactionId, hotcell.Key]:
        await self.db.get("Item", 1)
        await self.db.pause()
        queued = await self.db.transaction(sell)
        self.assertEqual(queued.state, OutcomeState.QUEUED)
        assert queued.id is not None
        return queued.id, queued.value

    async def test_reads_say_how_fresh_they_are(self) -> None:
        tea, absent = await self.db.get_many("Item", [1, 99], need=Need.LATEST)
        self.assertEqual(list((tea.values or {}).items()), [("Id", 1), ("Name", "Tea"), ("Stock", 10)])
        self.assertEqual((tea.key, tea.freshness, absent.values), ((1,), Freshness.FRESH, None))
        self.assertIn("Tea", repr(tea))
        await self.db.pause()
        self.assertNotEqual((await self.db.get("Item", 1)).freshness, Freshness.FRESH)
        with self.assertRaises(hotcell.UnavailableError):
            await self.db.get("Item", 2)

    async def test_an_offline_write_outlives_a_restart_and_commits_on_return(self) -> None:
        id, provisional = await self.queue_a_sale()
        self.assertTrue((await self.db.get("Item", 1)).pending)
        await self.db.close()
        async with Client(STATION, replica=self.replica, token=TOKEN, paused=True) as db:
            self.assertEqual((await db.status()).outbox, 1)
            await db.resume()
            real = (await db.outcome(id)).keys[provisional]
        self.assertEqual([real], at_origin("SELECT max(Id) FROM Sale"))
        self.assertEqual(at_origin("SELECT Stock FROM Item WHERE Id = 1"), [(9,)])

    async def test_watches_see_another_programs_write_and_end_at_close(self) -> None:
        steps: list[hotcell.Progress] = []
        self.assertEqual(await self.db.pin("Item", progress=steps.append), 3)
        self.assertEqual(steps[-1].rows, 3)
        totals, rows = self.db.watch("SELECT sum(Stock) AS n FROM Item"), self.db.watch_row("Item", 2)
        self.assertEqual((await anext(totals)).rows, [{"n": 30}])
        await anext(rows)
        at_origin("UPDATE Item SET Stock = 4 WHERE Id = 2")
        self.assertEqual((await anext(totals)).rows, [{"n": 24}])
        self.assertEqual((await anext(rows)).values, {"Id": 2, "Name": "Coffee", "Stock": 4})
        await self.db.close()
        self.assertEqual([total async for total in totals], [])

    async def test_a_conflict_runs_the_function_again(self) -> None:
        interference = ["UPDATE Item SET Stock = 5 WHERE Id = 1"]

        async def contested(tx: Transaction) -> None:
            await sell(tx)
            if interference:
                at_origin(interference.pop())

        outcome = await self.db.transaction(contested)
        self.assertEqual(outcome.state, OutcomeState.COMMITTED)
        self.assertGreater(outcome.attempts, 1)
        self.assertEqual(at_origin("SELECT Stock FROM Item WHERE Id = 1"), [(4,)])

    async def test_an_exception_writes_nothing_and_ends_the_transaction(self) -> None:
        leaked: list[Transaction] = []

        async def failing(tx: Transaction) -> None:
            leaked.append(tx)
            await sell(tx)
            raise LookupError

        with self.assertRaises(LookupError):
            await self.db.transaction(failing)
        with self.assertRaisesRegex(hotcell.InvalidError, "has ended"):
            leaked[0].delete("Item", 1)
        await self.db.sync()
        self.assertEqual(at_origin("SELECT Stock FROM Item WHERE Id = 1"), [(10,)])

    async def test_a_rejection_is_kept_until_it_is_dealt_with(self) -> None:
        id, _ = await self.queue_a_sale()
        with self.assertRaises(hotcell.UnavailableError):
            await self.db.transaction(sell, online_only=True)
        at_origin("UPDATE Item SET Stock = 5 WHERE Id = 1")
        await self.db.resume()
        with self.assertRaises(hotcell.RejectedError) as caught:
            await self.db.outcome(id)
        self.assertEqual(caught.exception.conflict.current[0].values, {"Id": 1, "Name": "Tea", "Stock": 5})
        self.assertEqual([conflict.id for conflict in await self.db.conflicts()], [id])
        with self.assertRaises(hotcell.HotcellError):
            await self.db.sign_out()
        self.assertEqual((await self.db.retry(id)).state, OutcomeState.COMMITTED)
        self.assertFalse(await self.db.dismiss(id))
        await self.db.sign_out()
        self.assertFalse(self.replica.exists())

    async def test_every_kind_of_value_makes_the_round_trip(self) -> None:
        values: list[hotcell.Value] = [None, 2**63 - 1, -(2**63), 1.0, math.inf, "", "a\0é😀", b"", b"\0\xff"]
        values.append(hotcell.RawText(b"\xff"))

        async def store(tx: Transaction) -> None:
            for slot, value in enumerate(values):
                tx.insert("Anything", {"Shelf": "python", "Slot": slot, "Content": value})

        await self.db.transaction(store)
        rows = await self.db.get_many("Anything", [("python", slot) for slot in range(len(values))])
        back = [row.values["Content"] for row in rows if row.values]
        self.assertEqual([(type(value), value) for value in back], [(type(value), value) for value in values])

    async def test_selections_pins_and_prefetch(self) -> None:
        self.assertEqual(await self.db.prefetch([[("Item", 1), ("Item", 2)]]), 2)
        first = await self.db.select("Item", "Id > ?", [1], order="Name", limit=1)
        second = await self.db.select("Item", "Id > ?", [1], order="Name", limit=1, cursor=first.cursor)
        self.assertEqual(first.keys + second.keys, [(3,), (2,)])
        await self.db.pin("Item")
        self.assertTrue((await self.db.query("SELECT * FROM Item")).complete)
        self.assertEqual([await self.db.prefetch("history"), await self.db.prefetch("hot_set")], [0, 0])
        self.assertEqual([await self.db.unpin("Item"), await self.db.unpin("Item")], [True, False])

    async def test_errors_are_typed(self) -> None:
        with self.assertRaisesRegex(hotcell.InvalidError, "Nowhere"):
            await self.db.get("Nowhere", 1)
        with self.assertRaises(hotcell.InvalidError):
            await anext(self.db.watch("SELEKT"))
        with self.assertRaisesRegex(hotcell.InvalidError, "limit"):
            await self.db.select("Item", limit=-1)
        with self.assertRaisesRegex(TypeError, "cannot hold a set"):
            await self.db.get("Item", {1})  # type: ignore[arg-type]
        with self.assertRaises(hotcell.StorageError):
            await Client(replica=self.replica).open()
        await self.db.close()
        with self.assertRaises(hotcell.ClosedError):
            await self.db.status()

    async def test_the_token_provider_runs_on_the_loop_and_is_asked_again(self) -> None:
        answers, threads = ["refused", TOKEN], set()

        async def provide() -> str:
            threads.add(threading.current_thread())
            return answers.pop(0)

        async with Client(STATION, token=provide, deadline=PATIENCE) as db:
            self.assertEqual((await db.sync()).link, LinkState.LIVE)
        self.assertEqual((answers, threads), ([], {threading.current_thread()}))
        async with Client(STATION, token=provide, deadline=PATIENCE) as db:
            with self.assertRaisesRegex(hotcell.DeniedError, "IndexError"):
                await db.sync()

    async def test_cancelling_a_call_leaves_the_client_working(self) -> None:
        await self.db.pin("Item")
        endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n"
        with suppress(TimeoutError):
            await asyncio.wait_for(self.db.query(endless), 0.1)
        id, _ = await self.queue_a_sale()
        with self.assertRaises(TimeoutError):
            await asyncio.wait_for(self.db.outcome(id), 0.1)
        await self.db.resume()
        self.assertEqual((await self.db.outcome(id)).state, OutcomeState.COMMITTED)

    async def test_a_scope_cancels_its_own_calls_as_swift_needs(self) -> None:
        id, _ = await self.queue_a_sale()
        scope = self.db._raw.cancellable()
        waiting = asyncio.create_task(scope.outcome(id))
        self.assertEqual((await self.db.status()).outbox, 1)
        scope.cancel()
        with self.assertRaises(hotcell._native.RawError) as caught:
            await waiting
        self.assertEqual(type(caught.exception).__name__, "Cancelled")
        self.assertEqual((await self.db.status()).link, LinkState.PAUSED)


if __name__ == "__main__":
    unittest.main()
