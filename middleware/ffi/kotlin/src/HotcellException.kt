package hotcell

import kotlinx.coroutines.CancellationException
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.withContext

/** Why a call failed. The message is one sentence with the cause and the remedy. */
sealed class HotcellException(override val message: String) : Exception(message) {
    /** The answer is not held and no station gives it. */
    class Unavailable(message: String) : HotcellException(message)

    /** The call itself is at fault: an unknown table or column, or a bad key, filter or setting. */
    class Invalid(message: String) : HotcellException(message)

    /** The token is refused or does not allow this, or the replica belongs to another user. */
    class Denied(message: String) : HotcellException(message)

    /** The origin refused the transaction. */
    class Rejected(val conflict: Conflict) : HotcellException(conflict.reason)

    /** The replica is locked or damaged, the disk is full, or a pin exceeds the budget. */
    class Storage(message: String) : HotcellException(message)

    /** The client was closed. */
    class Closed(message: String) : HotcellException(message)
}

/** Without a dispatcher, a caller that has none would go on inside the SDK's own thread, and hold it up. */
internal suspend fun <T> call(raw: suspend () -> T): T = typedErrors { withContext(Dispatchers.Default) { raw() } }

internal inline fun <T> typedErrors(raw: () -> T): T = try {
    raw()
} catch (error: RawException) {
    throw when (error) {
        is RawException.Unavailable -> HotcellException.Unavailable(error.reason)
        is RawException.Invalid -> HotcellException.Invalid(error.reason)
        is RawException.Denied -> HotcellException.Denied(error.reason)
        is RawException.Rejected -> HotcellException.Rejected(error.conflict)
        is RawException.Storage -> HotcellException.Storage(error.reason)
        is RawException.Closed -> HotcellException.Closed(error.reason)
        is RawException.Cancelled -> CancellationException()
    }
}
