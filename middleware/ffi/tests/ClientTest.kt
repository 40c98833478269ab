// The Kotlin bindings against a real station, which .ci/bindings starts. A second client is the other writer.
package tests

import hotcell.*
import java.io.File
import java.util.concurrent.ConcurrentLinkedQueue
import kotlin.io.path.createTempDirectory
import kotlin.test.*
import kotlin.time.Duration.Companion.seconds
import kotlinx.coroutines.*
import kotlinx.coroutines.flow.*

val station: String = System.getenv("HOTCELL_STATION")
val token: String = System.getenv("HOTCELL_TOKEN")
var passed = 0

suspend fun open(replica: String? = null, provider: suspend () -> String = { token }) =
    Client.open(station, replica = replica, token = provider, deadline = 60.seconds)

suspend fun Client.setStock(item: Int, stock: Int) = transaction { update("Item", item, mapOf("Stock" to stock)) }

suspend fun Client.stock(item: Int) = get("Item", item, Need.LATEST).values!!["Stock"]

suspend fun Transaction.sell(): Key {
    val stock = get("Item", 1)!!["Stock"] as Long
    update("Item", 1, mapOf("Stock" to stock - 1))
    return insert("Sale", mapOf("ItemId" to 1))
}

suspend fun Client.queueSale(): Outcome<Key> {
    get("Item", 1)
    pause()
    return transaction { sell() }.also { assertEquals(OutcomeState.QUEUED, it.state) }
}

fun test(name: String, body: suspend CoroutineScope.(db: Client, other: Client) -> Unit) = runBlocking {
    open().use { other ->
        for (item in 1..3) other.setStock(item, 10)
        open().use { db ->
            db.sync()
            withTimeout(120.seconds) { body(db, other) }
        }
    }
    println("$name ... ok")
    passed++
}

fun reads() {
    test("reads say how fresh they are") { db, _ ->
        val (tea, absent) = db.getMany("Item", listOf(1, 99), Need.LATEST)
        assertEquals(listOf("Id" to 1L, "Name" to "Tea", "Stock" to 10L), tea.values!!.toList())
        assertEquals(Freshness.FRESH, tea.freshness)
        assertNull(absent.values)
        db.pause()
        assertNotEquals(Freshness.FRESH, db.get("Item", 1).freshness)
        assertFailsWith<HotcellException.Unavailable> { db.get("Item", 2) }
    }
    test("flows see another client's write and end at close") { db, other ->
        val steps = mutableListOf<Progress>()
        assertEquals(3, db.pin("Item") { steps += it })
        assertEquals(3, steps.last().rows)
        val totals = db.watch("SELECT sum(Stock) AS n FROM Item").map { it.rows[0]["n"] }.produceIn(this)
        assertEquals(30L, totals.receive())
        other.setStock(2, 4)
        assertEquals(24L, totals.receive())
        assertEquals(4L, db.watchRow("Item", 2).first().values!!["Stock"])
        db.close()
        assertTrue(totals.receiveCatching().run { isClosed && exceptionOrNull() == null })
        assertFailsWith<HotcellException.Closed> { db.status() }
    }
    test("selections, pins and prefetch") { db, _ ->
        assertEquals(1, db.prefetch(Prefetch.Transactions(listOf(listOf(RowId("Item", listOf(1)))))))
        val first = db.select("Item", "Id > ?", 1, order = "Name", limit = 1)
        val second = db.select("Item", "Id > ?", 1, order = "Name", limit = 1, cursor = first.cursor)
        assertEquals(listOf(listOf(3L), listOf(2L)), first.keys + second.keys)
        db.pin("Item")
        assertTrue(db.query("SELECT * FROM Item").complete)
        assertEquals(listOf(true, false), listOf(db.unpin("Item"), db.unpin("Item")))
    }
}

fun writes() {
    test("an offline write commits on return") { db, other ->
        val queued = db.queueSale()
        assertTrue(db.get("Item", 1).pending)
        assertEquals(10L, other.stock(1))
        db.resume()
        val real = db.outcome(queued.id!!).keys.getValue(queued.value)
        assertEquals(1L, other.get("Sale", real, Need.LATEST).values!!["ItemId"])
        assertEquals(9L, other.stock(1))
    }
    test("a conflict runs the block again, and an exception writes nothing") { db, other ->
        var runs = 0
        db.transaction {
            sell()
            if (++runs == 1) other.setStock(1, 5)
        }
        assertTrue(runs > 1)
        assertFailsWith<IllegalStateException> { db.transaction { error("no sale ${sell()}") } }
        assertEquals(4L, db.stock(1))
    }
    test("a rejection is kept until it is dismissed") { db, other ->
        val id = db.queueSale().id!!
        other.setStock(1, 5)
        db.resume()
        val conflict = assertFailsWith<HotcellException.Rejected> { db.outcome(id) }.conflict
        assertEquals(5L, conflict.current[0].values!!["Stock"])
        assertEquals(listOf(id), db.conflicts().map { it.id })
        assertTrue(db.dismiss(id))
    }
    test("every kind of value makes the round trip") { db, _ ->
        val values = listOf(null, Long.MAX_VALUE, 1.0, Double.NEGATIVE_INFINITY, "a\u0000é😀", byteArrayOf(0, -1))
        db.transaction {
            values.forEachIndexed { slot, value ->
                insert("Anything", mapOf("Shelf" to "kotlin", "Slot" to slot, "Content" to value))
            }
        }
        val back = db.getMany("Anything", values.indices.map { listOf("kotlin", it) }).map { it.values!!["Content"] }
        assertTrue(values.toTypedArray() contentDeepEquals back.toTypedArray(), "$back")
    }
}

fun lifeCycle() {
    test("errors are typed") { db, _ ->
        assertContains(assertFailsWith<HotcellException.Invalid> { db.get("Nowhere", 1) }.message, "Nowhere")
        assertFailsWith<HotcellException.Invalid> { db.get("Item", setOf(1)) }
        assertFailsWith<HotcellException.Invalid> { db.watch("SELEKT").first() }
        assertFailsWith<HotcellException.Invalid> { db.pin("Nowhere") }
    }
    test("the token provider is asked again, and signing out erases the replica") { _, _ ->
        val answers = ConcurrentLinkedQueue(listOf("refused", token))
        val replica = File(createTempDirectory().toFile(), "replica.db")
        open(replica.path) { answers.remove() }.use { db ->
            assertEquals(LinkState.LIVE, db.sync().link)
            assertTrue(answers.isEmpty() && replica.exists())
            db.signOut()
        }
        assertFalse(replica.exists())
        open { error("no account") }.use { db ->
            assertContains(assertFailsWith<HotcellException.Denied> { db.sync() }.message, "no account")
        }
    }
    test("a caller without a dispatcher never runs on the SDK's threads") { db, _ ->
        withContext(Dispatchers.Unconfined) {
            db.sync()
            assertContains(Thread.currentThread().name, "DefaultDispatcher")
        }
    }
    test("cancelling a call leaves the client working") { db, _ ->
        val id = db.queueSale().id!!
        assertNull(withTimeoutOrNull(100) { db.outcome(id) })
        assertNull(withTimeoutOrNull(100) { db.watchStatus().first { it.outbox == 0L } })
        db.resume()
        assertEquals(OutcomeState.COMMITTED, db.outcome(id).state)
    }
}

fun main() {
    reads()
    writes()
    lifeCycle()
    println("kotlin: $passed passed, 0 failed")
}
