//! The gateway's nodes, and which of them an operator means.

use chela_protocol::methods::NodeInfo;

pub use crate::lookup::{
    Selected, Selection, candidates, find, label, list, select, short_id, with_labels,
};
use crate::{Error, Session, mistakes};

/// The one node whose id, id prefix or name is `wanted`.
pub async fn resolve(session: &Session, wanted: &str) -> Result<NodeInfo, Error> {
    match find(&candidates(session, &[wanted]).await?, wanted) {
        Ok(node) => Ok(node.clone()),
        Err(error) => Err(mistakes::about_nodes(session, error).await),
    }
}
