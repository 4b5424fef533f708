//! JSON Schema and Swift models, generated from the wire types.
