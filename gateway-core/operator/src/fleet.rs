//! What operators say of nodes, which the nodes cannot change: labels and names. And who the
//! operators are.

use chela_protocol::access::Role;
use chela_protocol::methods::{
    LabelsUpdateParams, Method, NoParams, NodeLabels, NodeLabelsUpdate, NodeRename,
    NodeRenameParams, NodeRenamed, OperatorInfo, OperatorList, PairedDevice,
};

use crate::access::Devices;
use crate::error::{mistaken, needs};
use crate::listing::{self, Wanted};
use crate::nodes::{label, short_id};
use crate::{Error, Session};

/// Fails if the gateway has no labels, where choosing by them would quietly match nothing.
pub fn require_labels(session: &Session) -> Result<(), Error> {
    if session.offers::<NodeLabelsUpdate>() {
        return Ok(());
    }
    Err(needs(NodeLabelsUpdate::NAME, "keeps no labels"))
}

/// Changes all of the nodes, or none. `session` needs the admin scope.
pub async fn relabel(
    session: &Session,
    change: &LabelsUpdateParams,
) -> Result<Vec<NodeLabels>, Error> {
    require_labels(session)?;
    Ok(session.call::<NodeLabelsUpdate>(change).await?.nodes)
}

/// Gives a node a name that can be typed for it, and for no other.
pub async fn rename(nodes: &Devices, node_id: &str, name: &str) -> Result<NodeRenamed, Error> {
    let name = name.trim();
    let is_syntax = |c: char| c.is_control() || ",*?".contains(c);
    if name.is_empty() || name.starts_with('-') || name.contains(is_syntax) {
        return Err(mistaken(
            format!("`{name}` could not be typed as the name of one node"),
            "choose one that is not empty, starts with no dash, and has no , * or ?".into(),
        ));
    }
    let mut others = nodes.known().iter().filter(|node| node.node_id != node_id);
    if let Some(other) = others.find(|it| label(it).trim().to_lowercase() == name.to_lowercase()) {
        return Err(mistaken(
            format!("the node {} has that name already", short_id(&other.node_id)),
            "choose another, or rename or remove that node first".into(),
        ));
    }
    let params = NodeRenameParams { node_id: node_id.into(), display_name: name.into() };
    Ok(nodes.session().call::<NodeRename>(&params).await?)
}

/// The devices that are or were operators, by name. `session` needs the pairing scope.
pub async fn operators(session: &Session) -> Result<Vec<OperatorInfo>, Error> {
    let mut operators = if session.offers::<OperatorList>() {
        session.call::<OperatorList>(&NoParams {}).await?.operators
    } else {
        let paired = listing::device_pairings(session, Wanted::All).await?.paired;
        paired.into_iter().filter_map(as_operator).collect()
    };
    operators.sort_by_cached_key(|it| {
        (it.name.as_ref().map(|name| name.to_lowercase()), it.created_at_ms)
    });
    Ok(operators)
}

fn as_operator(device: PairedDevice) -> Option<OperatorInfo> {
    let token = device.tokens.iter().find(|token| token.role == Role::Operator);
    crate::access::has_role(&device, Role::Operator).then(|| OperatorInfo {
        device_id: device.device_id.clone(),
        name: device.display_name.clone(),
        scopes: token.map_or(&device.scopes, |token| &token.scopes).clone(),
        remote_ip: device.remote_ip.clone(),
        connected: device.connected.unwrap_or(false),
        created_at_ms: device.created_at_ms,
        revoked_at_ms: token.and_then(|token| token.revoked_at_ms),
        ..OperatorInfo::default()
    })
}
