package hotcell

import kotlin.time.Duration
import kotlin.time.toJavaDuration
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.NonCancellable
import kotlinx.coroutines.SupervisorJob
import kotlinx.coroutines.async
import kotlinx.coroutines.cancel
import kotlinx.coroutines.channels.Channel
import kotlinx.coroutines.coroutineScope
import kotlinx.coroutines.flow.Flow
import kotlinx.coroutines.flow.flow
import kotlinx.coroutines.launch
import kotlinx.coroutines.withContext

/**
 * A replica and its link to a station. Any thread may call it, the main thread too.
 *
 * A key is one value, or a list with a value for each key column.
 */
class Client private constructor(private val raw: RawClient, private val tokens: TokenProvider?) {
    companion object {
        /**
         * Opens the replica, without waiting for the network.
         *
         * @param stations tried in order
         * @param replica the file's path; by default a temporary file
         * @param token asked at first, and again whenever a station refuses its last answer
         */
        suspend fun open(
            vararg stations: String,
            replica: String? = null,
            token: (suspend () -> String)? = null,
            budgetBytes: Long? = null,
            rootCertificates: String? = null,
            mode: Mode = Mode.PUSH,
            eviction: String? = null,
            deadline: Duration? = null,
            paused: Boolean = false,
            refreshBytes: Long? = null,
            resetCache: Boolean = false,
        ): Client {
            val options = RawOptions(
                stations.asList(), replica, budgetBytes, rootCertificates, mode, eviction,
                deadline?.toJavaDuration(), paused, refreshBytes, resetCache,
            )
            val tokens = token?.let(::TokenProvider)
            return Client(call { rawOpen(options, tokens) }, tokens)
        }
    }

    /** A row, or its absence, with its freshness. */
    suspend fun get(table: String, key: Any?, need: Need = Need.FRESH): Row =
        getMany(table, listOf(key), need).single()

    /** Several rows from one state of the origin. */
    suspend fun getMany(table: String, keys: Iterable<Any?>, need: Need = Need.FRESH): List<Row> =
        call { raw.getMany(table, keys.map(::keyOf), need) }

    /** The rows that match a filter, cached as a whole. */
    suspend fun select(
        table: String,
        where: String? = null,
        vararg params: Any?,
        order: String? = null,
        limit: Int? = null,
        cursor: String? = null,
        need: Need = Need.FRESH,
    ): Page = call { raw.select(table, RawFilter(where, params.asList(), order, limit?.toLong(), cursor), need) }

    /** Runs read-only SQL on the replica. */
    suspend fun query(sql: String, vararg params: Any?): Rows = call { raw.query(sql, params.asList()) }

    /** A query's result now, and whenever it differs. */
    fun watch(sql: String, vararg params: Any?): Flow<Rows> =
        items({ raw.watch(sql, params.asList()) }) { next() }

    /** A row now, and whenever it differs. */
    fun watchRow(table: String, key: Any?): Flow<Row> = items({ raw.watchRow(table, keyOf(key)) }) { next() }

    /** Holds the matching rows whole and keeps them current. [progress] runs in the caller's coroutine. */
    suspend fun pin(
        table: String,
        where: String? = null,
        vararg params: Any?,
        progress: suspend (Progress) -> Unit = {},
    ): Long = coroutineScope {
        val steps = Channel<Progress>(Channel.CONFLATED)
        val listener = object : RawProgressListener {
            override fun report(progress: Progress) {
                steps.trySend(progress)
            }
        }
        val rows = async { call { raw.pin(table, RawFilter(where, params.asList()), listener) } }
        rows.invokeOnCompletion { steps.close() }
        for (step in steps) progress(step)
        rows.await()
    }

    /** False if there was no such pin. */
    suspend fun unpin(table: String, where: String? = null, vararg params: Any?): Boolean =
        call { raw.unpin(table, RawFilter(where, params.asList())) }

    /** Fetches rows ahead of need, and gives their number. */
    suspend fun prefetch(what: Prefetch): Long = call { raw.prefetch(what) }

    /**
     * Runs [block] and commits or queues its writes. After a conflict it runs [block] again.
     * If [block] throws, nothing is written.
     */
    suspend fun <T> transaction(
        onlineOnly: Boolean = false,
        skipKeyChecks: Boolean = false,
        block: suspend Transaction.() -> T,
    ): Outcome<T> {
        val running = call { raw.begin() }
        try {
            while (true) {
                val value = Transaction(running).block()
                call { running.commit(onlineOnly, skipKeyChecks) }?.let { return Outcome(value, it) }
            }
        } finally {
            running.end()
        }
    }

    /** Waits until the origin has decided a queued transaction. */
    suspend fun outcome(id: TransactionId): Outcome<Unit> = Outcome(Unit, call { raw.outcome(id) })

    /** The queued transactions that the origin refused. */
    suspend fun conflicts(): List<Conflict> = call { raw.conflicts() }

    /** Sends a conflict's writes as a new transaction, without its old reads. */
    suspend fun retry(id: TransactionId): Outcome<Unit> = Outcome(Unit, call { raw.retry(id) })

    /** Forgets a conflict. False if there was none. */
    suspend fun dismiss(id: TransactionId): Boolean = call { raw.dismiss(id) }

    /** The link, the replica and the outbox now. */
    suspend fun status(): Status = call { raw.status() }

    /** The status now, and whenever anything but its counters differs. */
    fun watchStatus(): Flow<Status> = items(raw::watchStatus) { next() }

    /** Connects, drains the outbox and catches up. */
    suspend fun sync(): Status = call { raw.sync() }

    /** Stays off the network until [resume]. */
    suspend fun pause(): Unit = call { raw.setPaused(true) }

    /** Connects again. */
    suspend fun resume(): Unit = call { raw.setPaused(false) }

    /** Goes on with another station of the same origin. */
    suspend fun moveTo(station: String): Unit = call { raw.moveTo(station) }

    /** Closes and erases the replica. Unless forced, refuses while it holds an outbox or conflicts. */
    suspend fun signOut(force: Boolean = false) {
        call { raw.signOut(force) }
        tokens?.close()
    }

    /** Ends the watches and frees the replica, even in a cancelled coroutine. The outbox stays in it. */
    suspend fun close() {
        withContext(NonCancellable) { call { raw.shut() } }
        tokens?.close()
    }

    /** Runs [block], then closes the client. */
    suspend inline fun <T> use(block: (Client) -> T): T = try {
        block(this)
    } finally {
        close()
    }
}

private fun <W : AutoCloseable, T> items(start: () -> W, next: suspend W.() -> T?): Flow<T> = flow {
    start().use { watch ->
        while (true) emit(call { watch.next() } ?: break)
    }
}

private class TokenProvider(private val provide: suspend () -> String) : RawTokenProvider {
    private val scope = CoroutineScope(SupervisorJob() + Dispatchers.IO)

    override fun ask(reply: RawTokenReply) {
        scope.launch { reply.use { runCatching { it.give(provide()) }.onFailure { error -> it.fail("$error") } } }
    }

    fun close() = scope.cancel()
}
