//! The gateway that a node dials.

use chela_client::Target;

/// One gateway, with each address that leads to it.
#[derive(Debug, Clone)]
pub(crate) struct Gateway {
    pub first: Target,
    pub others: Vec<Target>,
    /// Whether it is the one that runs in this home.
    pub is_own: bool,
}

impl Gateway {
    pub fn targets(&self) -> impl Iterator<Item = &Target> {
        std::iter::once(&self.first).chain(&self.others)
    }
}
