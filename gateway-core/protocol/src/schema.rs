//! The protocol for authors of other clients, generated from the method and event tables.

mod catalog;
mod json;
mod swift;

pub use swift::UnsupportedShape;

/// The protocol as a draft-07 JSON Schema.
pub fn json() -> String {
    format!("{:#}\n", json::document(&catalog::Catalog::new()))
}

/// The protocol as Swift `Codable` models.
pub fn swift() -> Result<String, UnsupportedShape> {
    swift::source(&catalog::Catalog::new())
}
