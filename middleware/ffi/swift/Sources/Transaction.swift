/// How a transaction ended.
public struct Outcome<T> {
    /// What the transaction's closure returned.
    public let value: T
    public let state: OutcomeState
    /// Nil if it only read.
    public let id: TransactionId?
    /// A position that includes it, if the origin was asked.
    public let position: String?
    /// Once committed, a row for each write, as the origin stored it.
    public let rows: [Row]
    /// Once committed, the real key for each provisional one.
    public let keys: [Key: Key]
    /// How many times it was run.
    public let attempts: Int

    init(_ value: T, _ raw: RawOutcome) {
        self.value = value
        state = raw.state
        id = raw.id
        position = raw.position
        rows = raw.rows
        keys = Dictionary(raw.swaps.map { ($0.provisional, $0.real) }, uniquingKeysWith: { _, last in last })
        attempts = Int(raw.attempts)
    }
}

extension Outcome: Sendable where T: Sendable {}

/// Reads are async. Writes are not: they are only noted until the commit.
public struct Transaction: Sendable {
    let raw: RawTransaction
    let scope: RawClient

    /// A row's values, or nil if there is no such row.
    public func get(_ table: String, _ key: Key) async throws -> Values? {
        try await getMany(table, [key])[0]
    }

    /// Several rows, with one request at most.
    public func getMany(_ table: String, _ keys: [Key]) async throws -> [Values?] {
        try await scope.run { try await raw.getMany(table: table, keys: keys) }
    }

    /// The rows that match a filter. A row that joins or leaves them is a conflict too.
    public func select(
        _ table: String, where text: String? = nil, _ params: [Value] = [],
        order: String? = nil, limit: Int64? = nil, cursor: String? = nil
    ) async throws -> Page {
        let filter = RawFilter(text: text, params: params, order: order, limit: limit, cursor: cursor)
        return try await scope.run { try await raw.select(table: table, filter: filter) }
    }

    /// Gives the row's key, which is provisional if `values` leaves it to the origin.
    @discardableResult
    public func insert(_ table: String, _ values: Values) throws -> Key {
        try write { try raw.insert(table: table, values: values) }
    }

    /// Sets the named columns.
    public func update(_ table: String, _ key: Key, _ values: Values) throws {
        try write { try raw.update(table: table, key: key, values: values) }
    }

    /// Changes a number without reading it.
    public func add(_ table: String, _ key: Key, _ column: String, _ amount: Value) throws {
        try write { try raw.add(table: table, key: key, column: column, amount: amount) }
    }

    /// Deletes a row.
    public func delete(_ table: String, _ key: Key) throws {
        try write { try raw.delete(table: table, key: key) }
    }

    private func write<T>(_ body: () throws -> T) throws -> T {
        try Result(catching: body).mapError(typed).get()
    }
}
