/// One WebSocket message. A type that a later protocol adds is kept as `unknown`.
public enum GatewayFrame: Codable, Equatable, Sendable {
    case req(RequestFrame)
    case res(ResponseFrame)
    case event(EventFrame)
    case unknown(type: String, raw: JSONValue)

    private enum Key: String, CodingKey {
        case type
    }

    public init(from decoder: Decoder) throws {
        let kind = try decoder.container(keyedBy: Key.self).decode(String.self, forKey: .type)
        switch kind {
        case "req": self = try .req(RequestFrame(from: decoder))
        case "res": self = try .res(ResponseFrame(from: decoder))
        case "event": self = try .event(EventFrame(from: decoder))
        default: self = try .unknown(type: kind, raw: JSONValue(from: decoder))
        }
    }

    public func encode(to encoder: Encoder) throws {
        switch self {
        case .req(let frame): try frame.encode(to: encoder)
        case .res(let frame): try frame.encode(to: encoder)
        case .event(let frame): try frame.encode(to: encoder)
        case .unknown(_, let raw): try raw.encode(to: encoder)
        }
    }
}

/// A method's name, with the types of its params and its result.
public struct GatewayMethod<Params: Codable, Output: Codable>: Sendable {
    public let name: String

    public func request(id: String, params: Params) throws -> RequestFrame {
        let body = try JSONValue(encoding: params)
        return RequestFrame(id: id, method: name, params: body)
    }

    /// Throws the gateway's `ErrorShape` if the request failed.
    public func result(of response: ResponseFrame) throws -> Output {
        guard response.ok else {
            throw response.error ?? ErrorShape(code: .unavailable)
        }
        return try (response.payload ?? JSONValue.object([:])).decoded(as: Output.self)
    }
}

/// A node command's name, with the types of its params and its result.
public struct NodeCommand<Params: Codable, Output: Codable>: Sendable {
    public let name: String
}

extension ErrorShape: Error {}

/// JSON whose type the frame alone does not tell.
public enum JSONValue: Codable, Equatable, Sendable {
    case null
    case bool(Bool)
    case integer(Int64)
    case number(Double)
    case string(String)
    case array([JSONValue])
    case object([String: JSONValue])

    public init(from decoder: Decoder) throws {
        let container = try decoder.singleValueContainer()
        if container.decodeNil() {
            self = .null
        } else if let value = try? container.decode(Bool.self) {
            self = .bool(value)
        } else if let value = try? container.decode(Int64.self) {
            self = .integer(value)
        } else if let value = try? container.decode(Double.self) {
            self = .number(value)
        } else if let value = try? container.decode(String.self) {
            self = .string(value)
        } else if let value = try? container.decode([JSONValue].self) {
            self = .array(value)
        } else {
            self = try .object(container.decode([String: JSONValue].self))
        }
    }

    public func encode(to encoder: Encoder) throws {
        var container = encoder.singleValueContainer()
        switch self {
        case .null: try container.encodeNil()
        case .bool(let value): try container.encode(value)
        case .integer(let value): try container.encode(value)
        case .number(let value): try container.encode(value)
        case .string(let value): try container.encode(value)
        case .array(let value): try container.encode(value)
        case .object(let value): try container.encode(value)
        }
    }

    public init<T: Encodable>(encoding value: T) throws {
        self = try JSONDecoder().decode(JSONValue.self, from: JSONEncoder().encode(value))
    }

    public func decoded<T: Decodable>(as model: T.Type) throws -> T {
        return try JSONDecoder().decode(model, from: JSONEncoder().encode(self))
    }
}
