/// A result now, and whenever it differs. It ends when the client closes, and throws when its task is cancelled.
public struct Watch<Element>: AsyncSequence, Sendable {
    typealias Next = () async throws -> Element?

    let client: RawClient
    let start: @Sendable (RawClient) -> Next

    public struct AsyncIterator: AsyncIteratorProtocol {
        let scope: RawClient
        let nextItem: Next

        public mutating func next() async throws -> Element? {
            try await scope.run(nextItem)
        }
    }

    public func makeAsyncIterator() -> AsyncIterator {
        let scope = client.cancellable()
        return AsyncIterator(scope: scope, nextItem: start(scope))
    }
}
