import Foundation

/// Why a call failed. Its description is one sentence with the cause and the remedy.
public enum HotcellError: LocalizedError, Sendable {
    /// The answer is not held and no station gives it.
    case unavailable(String)
    /// The call itself is at fault: an unknown table or column, or a bad key, filter or setting.
    case invalid(String)
    /// The token is refused or does not allow this, or the replica belongs to another user.
    case denied(String)
    /// The origin refused the transaction.
    case rejected(Conflict)
    /// The replica is locked or damaged, the disk is full, or a pin exceeds the budget.
    case storage(String)
    /// The client was closed.
    case closed(String)

    public var errorDescription: String? {
        switch self {
        case let .unavailable(reason), let .invalid(reason), let .denied(reason), let .storage(reason),
            let .closed(reason):
            return reason
        case let .rejected(conflict):
            return conflict.reason
        }
    }
}

func typed(_ error: Error) -> Error {
    guard let raw = error as? RawError else { return error }
    switch raw {
    case let .Unavailable(reason): return HotcellError.unavailable(reason)
    case let .Invalid(reason): return HotcellError.invalid(reason)
    case let .Denied(reason): return HotcellError.denied(reason)
    case let .Rejected(conflict): return HotcellError.rejected(conflict)
    case let .Storage(reason): return HotcellError.storage(reason)
    case let .Closed(reason): return HotcellError.closed(reason)
    case .Cancelled: return CancellationError()
    }
}

extension RawClient {
    /// UniFFI's Swift does not pass a task's cancellation on to Rust, so this does.
    func run<T>(_ body: () async throws -> T) async throws -> T {
        do {
            return try await withTaskCancellationHandler(operation: body, onCancel: { self.cancel() })
        } catch {
            throw typed(error)
        }
    }
}
