// Literals and accessors for values. The generated code calls the lift and lower functions.
import Foundation

extension SqlValue: ExpressibleByIntegerLiteral, ExpressibleByFloatLiteral, ExpressibleByStringInterpolation {
    public init(integerLiteral value: Int64) { self = .integer(value) }
    public init(floatLiteral value: Double) { self = .real(value) }
    public init(stringLiteral value: String) { self = .text(value) }

    public var int64: Int64? {
        if case let .integer(value) = self { return value }
        return nil
    }

    public var double: Double? {
        if case let .real(value) = self { return value }
        return int64.map { Double($0) }
    }

    public var string: String? {
        if case let .text(value) = self { return value }
        return nil
    }

    public var data: Data? {
        if case let .blob(value) = self { return value }
        return nil
    }
}

func liftValues(_ fields: [RawField]) -> Values {
    Dictionary(fields.map { ($0.column, $0.value) }, uniquingKeysWith: { _, last in last })
}

func lowerValues(_ values: Values) -> [RawField] {
    values.map { RawField(column: $0.key, value: $0.value) }
}
