import Foundation

/// A replica and its link to a station. Any task may call it, on the main actor too.
public final class Client: Sendable {
    private let raw: RawClient

    /// Opens the replica, without waiting for the network.
    ///
    /// Stations are tried in order. Without `replica`, a temporary file is used. `token` is asked at first,
    /// and again whenever a station refuses its last answer.
    public init(
        stations: [String], replica: URL? = nil, token: (@Sendable () async throws -> String)? = nil,
        budgetBytes: Int64? = nil, rootCertificates: String? = nil, mode: Mode = .push,
        eviction: String? = nil, deadline: TimeInterval? = nil, paused: Bool = false, refreshBytes: Int64? = nil,
        resetCache: Bool = false
    ) async throws {
        let options = RawOptions(
            stations: stations, replica: replica?.path, budgetBytes: budgetBytes,
            rootCertificates: rootCertificates, mode: mode, eviction: eviction,
            deadline: deadline.map { Swift.min(Swift.max(0, $0), 1e9) },
            paused: paused, refreshBytes: refreshBytes, resetCache: resetCache)
        do {
            raw = try await rawOpen(options: options, tokens: token.map { TokenProvider($0) })
        } catch {
            throw typed(error)
        }
    }

    private func call<T>(_ body: (RawClient) async throws -> T) async throws -> T {
        let scope = raw.cancellable()
        return try await scope.run { try await body(scope) }
    }

    /// A row, or its absence, with its freshness.
    public func get(_ table: String, _ key: Key, need: Need = .fresh) async throws -> Row {
        try await getMany(table, [key], need: need)[0]
    }

    /// Several rows from one state of the origin.
    public func getMany(_ table: String, _ keys: [Key], need: Need = .fresh) async throws -> [Row] {
        try await call { try await $0.getMany(table: table, keys: keys, need: need) }
    }

    /// The rows that match a filter, cached as a whole.
    public func select(
        _ table: String, where text: String? = nil, _ params: [Value] = [],
        order: String? = nil, limit: Int64? = nil, cursor: String? = nil, need: Need = .fresh
    ) async throws -> Page {
        let filter = RawFilter(text: text, params: params, order: order, limit: limit, cursor: cursor)
        return try await call { try await $0.select(table: table, filter: filter, need: need) }
    }

    /// Runs read-only SQL on the replica.
    public func query(_ sql: String, _ params: [Value] = []) async throws -> Rows {
        try await call { try await $0.query(sql: sql, params: params) }
    }

    /// A query's result now, and whenever its rows differ.
    public func watch(_ sql: String, _ params: [Value] = []) -> Watch<Rows> {
        Watch(client: raw) { $0.watch(sql: sql, params: params).next }
    }

    /// A row now, and whenever it differs.
    public func watchRow(_ table: String, _ key: Key) -> Watch<Row> {
        Watch(client: raw) { $0.watchRow(table: table, key: key).next }
    }

    /// Holds the matching rows whole and keeps them current. `progress` runs on one of the SDK's threads.
    @discardableResult
    public func pin(
        _ table: String, where text: String? = nil, _ params: [Value] = [],
        progress: @escaping @Sendable (Progress) -> Void = { _ in }
    ) async throws -> Int64 {
        let filter = RawFilter(text: text, params: params)
        return try await call { try await $0.pin(table: table, filter: filter, listener: Listener(progress)) }
    }

    /// False if there was no such pin.
    @discardableResult
    public func unpin(_ table: String, where text: String? = nil, _ params: [Value] = []) async throws -> Bool {
        try await call { try await $0.unpin(table: table, filter: RawFilter(text: text, params: params)) }
    }

    /// Fetches rows ahead of need, and gives their number.
    @discardableResult
    public func prefetch(_ what: Prefetch) async throws -> Int64 {
        try await call { try await $0.prefetch(what: what) }
    }

    /// Runs `body` and commits or queues its writes. After a conflict it runs `body` again.
    /// If `body` throws, nothing is written.
    @discardableResult
    public func transaction<T: Sendable>(
        onlineOnly: Bool = false, skipKeyChecks: Bool = false, _ body: @Sendable (Transaction) async throws -> T
    ) async throws -> Outcome<T> {
        try await call { (scope: RawClient) async throws -> Outcome<T> in
            let running = try await scope.begin()
            defer { running.end() }
            while true {
                let value = try await body(Transaction(raw: running, scope: scope))
                if let outcome = try await running.commit(onlineOnly: onlineOnly, skipKeyChecks: skipKeyChecks) {
                    return Outcome(value, outcome)
                }
            }
        }
    }

    /// Waits until the origin has decided a queued transaction.
    public func outcome(_ id: TransactionId) async throws -> Outcome<Void> {
        try await Outcome((), call { try await $0.outcome(id: id) })
    }

    /// The queued transactions that the origin refused.
    public func conflicts() async throws -> [Conflict] {
        try await call { try await $0.conflicts() }
    }

    /// Sends a conflict's writes as a new transaction, without its old reads.
    @discardableResult
    public func retry(_ id: TransactionId) async throws -> Outcome<Void> {
        try await Outcome((), call { try await $0.retry(id: id) })
    }

    /// Forgets a conflict. False if there was none.
    @discardableResult
    public func dismiss(_ id: TransactionId) async throws -> Bool {
        try await call { try await $0.dismiss(id: id) }
    }

    /// The link, the replica and the outbox now.
    public func status() async throws -> Status {
        try await call { try await $0.status() }
    }

    /// The status now, and whenever anything but its counters differs.
    public func watchStatus() -> Watch<Status> {
        Watch(client: raw) { $0.watchStatus().next }
    }

    /// Connects, drains the outbox and catches up.
    @discardableResult
    public func sync() async throws -> Status {
        try await call { try await $0.sync() }
    }

    /// Stays off the network until `resume`.
    public func pause() async throws {
        try await call { try await $0.setPaused(paused: true) }
    }

    /// Connects again.
    public func resume() async throws {
        try await call { try await $0.setPaused(paused: false) }
    }

    /// Goes on with another station of the same origin.
    public func move(to station: String) async throws {
        try await call { try await $0.moveTo(station: station) }
    }

    /// Closes and erases the replica. Unless forced, refuses while it holds an outbox or conflicts.
    public func signOut(force: Bool = false) async throws {
        try await call { try await $0.signOut(force: force) }
    }

    /// Ends the watches and frees the replica, even in a cancelled task. The outbox stays in it.
    public func close() async {
        try? await raw.shut()
    }
}

private final class TokenProvider: RawTokenProvider {
    private let provide: @Sendable () async throws -> String

    init(_ provide: @escaping @Sendable () async throws -> String) { self.provide = provide }

    func ask(reply: RawTokenReply) {
        Task { [provide] in
            do {
                reply.give(token: try await provide())
            } catch {
                reply.fail(reason: error.localizedDescription)
            }
        }
    }
}

private final class Listener: RawProgressListener {
    private let listen: @Sendable (Progress) -> Void

    init(_ listen: @escaping @Sendable (Progress) -> Void) { self.listen = listen }

    func report(progress: Progress) { listen(progress) }
}
