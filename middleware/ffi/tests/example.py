import asyncio
import os

import hotcell


async def fetch_token() -> str:
    return os.environ["HOTCELL_TOKEN"]


async def sell_tea(tx: hotcell.Transaction) -> hotcell.Key:
    tx.add("Item", 1, "Stock", -1)
    return tx.insert("Sale", {"ItemId": 1})


async def oversell(tx: hotcell.Transaction) -> None:
    tx.add("Item", 1, "Stock", -100)


async def main() -> None:
    async with hotcell.Client(os.environ["HOTCELL_STATION"], replica="shop.db", token=fetch_token) as db:
        await db.pin("Item", "Stock > ?", [0])
        await db.sync()
        tea = await db.get("Item", 1)
        print(tea.values, tea.freshness.name)

        await db.pause()  # as if the network had gone
        sale = await db.transaction(sell_tea)
        print(sale.state.name)
        await db.resume()

        async for status in db.watch_status():
            if status.outbox == 0:
                break
        print((await db.query("SELECT sum(Stock) AS total FROM Item")).rows)

        try:
            await db.transaction(oversell)
        except hotcell.RejectedError as error:
            print(error.conflict.code)


asyncio.run(main())
