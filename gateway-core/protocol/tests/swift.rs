//! The Swift models, as far as a parser can vouch for them. No compiler is involved.
#![cfg(test)]

use std::collections::BTreeSet;

use tree_sitter::{Node, Parser, Tree};

const STANDARD_NAMES: &str = "Bool Codable CodingKey Decodable Decoder Double Encodable Encoder \
    Equatable Error Hashable Int64 Sendable String Type";

fn parse(source: &str) -> Tree {
    let mut parser = Parser::new();
    parser.set_language(&tree_sitter_swift::LANGUAGE.into()).unwrap();
    parser.parse(source, None).unwrap()
}

fn descendants(node: Node<'_>) -> Vec<Node<'_>> {
    let children: Vec<_> = node.children(&mut node.walk()).collect();
    std::iter::once(node).chain(children.into_iter().flat_map(descendants)).collect()
}

fn faulty_lines(source: &str) -> Vec<&str> {
    let tree = parse(source);
    let faults =
        descendants(tree.root_node()).into_iter().filter(|n| n.is_error() || n.is_missing());
    faults.map(|node| source.lines().nth(node.start_position().row).unwrap_or("")).collect()
}

#[test]
fn the_syntax_is_valid() {
    let source = chela_protocol::schema::swift().unwrap();
    assert_eq!(faulty_lines(&source), [""; 0]);
    assert!(!faulty_lines(&source.replacen("case req(RequestFrame)", "case req(", 1)).is_empty());
}

#[test]
fn every_type_that_is_used_is_declared_once() {
    let source = chela_protocol::schema::swift().unwrap();
    let tree = parse(&source);
    let text = |node: Node| &source[node.byte_range()];
    let nodes = descendants(tree.root_node());
    let mut declared: BTreeSet<_> = STANDARD_NAMES.split(' ').collect();
    for node in &nodes {
        if node.kind() == "class_declaration" && !text(*node).starts_with("extension") {
            let name = text(node.child_by_field_name("name").unwrap());
            assert!(declared.insert(name), "{name} is declared twice");
        } else if node.kind() == "type_parameter" {
            declared.insert(text(node.child(0).unwrap()));
        }
    }
    let used: BTreeSet<_> =
        nodes.iter().filter(|node| node.kind() == "type_identifier").map(|n| text(*n)).collect();
    assert!(["GatewayFrame", "ErrorCode", "HelloOk"].iter().all(|name| used.contains(name)));
    assert_eq!(used.difference(&declared).collect::<Vec<_>>(), [&""; 0]);
}

#[test]
fn fields_keep_their_wire_names_and_their_types() {
    let source = chela_protocol::schema::swift().unwrap();
    for line in [
        "public let GATEWAY_PROTOCOL_VERSION = 4",
        "public var `protocol`: Int64",
        "public var payloadJSON: String?",
        "public var permissions: [String: Bool]?",
        "case \"NOT_PAIRED\": self = .notPaired",
        "case tick(TickPayload)",
        "public static let systemEcho = GatewayMethod<EchoParams, EchoResult>(name: \"system.echo\")",
    ] {
        assert!(source.lines().any(|written| written.trim() == line), "{line}");
    }
}
