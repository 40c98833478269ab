package hotcell

/** How a transaction ended. */
class Outcome<out T> internal constructor(
    /** What the transaction's block returned. */
    val value: T,
    raw: RawOutcome,
) {
    val state: OutcomeState = raw.state

    /** Null if it only read. */
    val id: TransactionId? = raw.id

    /** A position that includes it, if the origin was asked. */
    val position: String? = raw.position

    /** Once committed, a row for each write, as the origin stored it. */
    val rows: List<Row> = raw.rows

    /** Once committed, the real key for each provisional one. */
    val keys: Map<Key, Key> = raw.swaps.associate { it.provisional to it.real }

    /** How many times it was run. */
    val attempts: Long = raw.attempts

    override fun toString() = "Outcome(value=$value, state=$state, id=$id, attempts=$attempts)"
}

/** Reads suspend. Writes do not: they are only noted until the commit. */
class Transaction internal constructor(private val raw: RawTransaction) {
    /** A row's values, or null if there is no such row. */
    suspend fun get(table: String, key: Any?): Values? = getMany(table, listOf(key)).single()

    /** Several rows, with one request at most. */
    suspend fun getMany(table: String, keys: Iterable<Any?>): List<Values?> =
        call { raw.getMany(table, keys.map(::keyOf)) }

    /** The rows that match a filter. A row that joins or leaves them is a conflict too. */
    suspend fun select(
        table: String,
        where: String? = null,
        vararg params: Any?,
        order: String? = null,
        limit: Int? = null,
        cursor: String? = null,
    ): Page = call { raw.select(table, RawFilter(where, params.asList(), order, limit?.toLong(), cursor)) }

    /** Gives the row's key, which is provisional if [values] leaves it to the origin. */
    fun insert(table: String, values: Values): Key = typedErrors { raw.insert(table, values) }

    /** Sets the named columns. */
    fun update(table: String, key: Any?, values: Values): Unit =
        typedErrors { raw.update(table, keyOf(key), values) }

    /** Changes a number without reading it. */
    fun add(table: String, key: Any?, column: String, amount: Number): Unit =
        typedErrors { raw.add(table, keyOf(key), column, amount) }

    /** Deletes a row. */
    fun delete(table: String, key: Any?): Unit = typedErrors { raw.delete(table, keyOf(key)) }
}
