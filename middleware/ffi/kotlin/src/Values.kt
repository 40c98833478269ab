// Kotlin's values as SQL values, and back. The generated code calls the lift and lower functions.
package hotcell

internal fun liftValue(value: SqlValue): Any? = when (value) {
    is SqlValue.Null -> null
    is SqlValue.Integer -> value.v1
    is SqlValue.Real -> value.v1
    is SqlValue.Text -> value.v1
    is SqlValue.Blob -> value.v1
    is SqlValue.RawText -> value
}

internal fun lowerValue(value: Any?): SqlValue = when (value) {
    null -> SqlValue.Null
    is Long, is Int, is Short, is Byte -> SqlValue.Integer((value as Number).toLong())
    is Boolean -> SqlValue.Integer(if (value) 1 else 0)
    is Double, is Float -> SqlValue.Real((value as Number).toDouble())
    is String -> SqlValue.Text(value)
    is ByteArray -> SqlValue.Blob(value)
    is SqlValue -> value
    else -> throw HotcellException.Invalid(
        "a column cannot hold a ${value.javaClass.name}; give a Long, Double, String, ByteArray or null",
    )
}

internal fun liftValues(fields: List<RawField>): Values = fields.associate { it.column to it.value }

internal fun lowerValues(values: Values): List<RawField> = values.map { RawField(it.key, it.value) }

internal fun keyOf(key: Any?): Key = key as? List<*> ?: listOf(key)
