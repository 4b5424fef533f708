//! Finding the nodes that a word on the command line means.

use std::collections::{BTreeSet, HashMap};

use chela_protocol::labels::{self, Labels, has_all};
use chela_protocol::methods::NodeInfo;
use globset::GlobBuilder;

use crate::error::{MAX_MATCHES_SHOWN, ambiguous, mistaken};
use crate::listing::{self, Wanted};
use crate::{Error, Session};

const SHORT_ID_CHARS: usize = 12;
/// From this length on, a name cannot take the place of another node's id prefix.
const PROTECTED_PREFIX_CHARS: usize = 6;
/// Each look-up has the gateway go through all names. For more, one listing is cheaper.
const MAX_LOOKUPS: usize = 16;

/// Every node that the gateway knows, by name. It needs the read scope.
pub async fn list(session: &Session) -> Result<Vec<NodeInfo>, Error> {
    Ok(by_name(listing::nodes(session, Wanted::All).await?))
}

/// Enough of [`list`] for [`find`] and [`select`] to read each of `words` as they would in all of it.
pub async fn candidates(session: &Session, words: &[&str]) -> Result<Vec<NodeInfo>, Error> {
    let parts = words.iter().flat_map(|word| word.split(',').chain([*word])).map(str::trim);
    let parts = BTreeSet::from_iter(parts);
    let is_few = (1..=MAX_LOOKUPS).contains(&parts.len())
        && parts.iter().all(|part| !part.is_empty() && !part.contains(['*', '?']));
    if !is_few || !session.link().hello.has_pages() {
        return list(session).await;
    }
    let mut found = HashMap::new();
    for part in parts {
        let nodes = listing::nodes(session, Wanted::Named(part)).await?;
        found.extend(nodes.into_iter().map(|node| (node.node_id.clone(), node)));
    }
    Ok(by_name(found.into_values().collect()))
}

fn by_name(mut nodes: Vec<NodeInfo>) -> Vec<NodeInfo> {
    nodes.sort_by_cached_key(|node| (label(node).to_lowercase(), node.node_id.clone()));
    nodes
}

pub fn short_id(id: &str) -> &str {
    id.get(..SHORT_ID_CHARS).unwrap_or(id)
}

/// The node's name, or else the start of its id.
pub fn label(node: &NodeInfo) -> &str {
    let name = node.display_name.as_deref().filter(|name| !name.trim().is_empty());
    name.unwrap_or(short_id(&node.node_id))
}

pub(crate) fn runs_chela(node: &NodeInfo) -> bool {
    node.version.as_ref().is_some_and(|version| version.starts_with("chela/"))
}

/// Nodes choose their own names, so a name never wins over another node's name or id.
pub fn find<'a>(nodes: &'a [NodeInfo], wanted: &str) -> Result<&'a NodeInfo, Error> {
    let lower = wanted.trim().to_lowercase();
    if let Some(node) = nodes.iter().find(|node| node.node_id.to_lowercase() == lower) {
        return Ok(node);
    }
    let has_name = |node: &NodeInfo| {
        node.display_name.as_ref().is_some_and(|name| name.trim().to_lowercase() == lower)
    };
    let by_prefix = lower.len() >= PROTECTED_PREFIX_CHARS || !nodes.iter().any(has_name);
    let is_meant = |node: &&NodeInfo| {
        !lower.is_empty() && (has_name(node) || (by_prefix && node.node_id.starts_with(&lower)))
    };
    match nodes.iter().filter(is_meant).collect::<Vec<_>>()[..] {
        [] => Err(Error::NoSuchNode(wanted.into())),
        [node] => Ok(node),
        ref several => {
            let describe = |node: &&NodeInfo| {
                format!(
                    "{} ({}, {})",
                    short_id(&node.node_id),
                    label(node),
                    if node.connected { "connected" } else { "offline" }
                )
            };
            Err(ambiguous(wanted, several.iter().map(describe).collect()))
        }
    }
}

/// The nodes that a command is for.
#[derive(Debug)]
pub enum Selection<'a> {
    One(&'a NodeInfo),
    /// A list or a pattern, even when it matches a single node.
    Many(Vec<Selected<'a>>),
}

#[derive(Debug)]
pub struct Selected<'a> {
    pub node: &'a NodeInfo,
    /// False when the node only matched a pattern.
    pub named: bool,
}

impl<'a> Selection<'a> {
    pub fn nodes(&self) -> Vec<&'a NodeInfo> {
        match self {
            Self::One(node) => vec![node],
            Self::Many(selected) => selected.iter().map(|one| one.node).collect(),
        }
    }
}

/// Those of `selection` that have all of `wanted`. It is an error if none has.
pub fn with_labels<'a>(
    selection: Selection<'a>,
    wanted: &Labels,
) -> Result<Vec<Selected<'a>>, Error> {
    let selected = match selection {
        Selection::One(node) => vec![Selected { node, named: true }],
        Selection::Many(selected) => selected,
    };
    let has_them =
        |it: &Selected| it.node.labels.as_ref().is_some_and(|held| has_all(held, wanted));
    let (kept, others): (Vec<_>, Vec<_>) = selected.into_iter().partition(has_them);
    if !kept.is_empty() {
        return Ok(kept);
    }
    let held = others.iter().flat_map(|it| it.node.labels.iter().flatten());
    let near = BTreeSet::from_iter(held.filter(|(key, _)| wanted.contains_key(*key)));
    let near = near.iter().take(MAX_MATCHES_SHOWN).map(|(key, value)| format!("{key}={value}"));
    let step = match Vec::from_iter(near).join(", ") {
        near if near.is_empty() => "`chela nodes` lists their labels".into(),
        near => format!("there is {near}; `chela nodes` lists their labels"),
    };
    Err(mistaken(format!("no node matches `--label {}`", labels::text(wanted)), step))
}

/// Reads one node, or a comma-separated list of nodes and of name patterns with `*` and `?`.
pub fn select<'a>(nodes: &'a [NodeInfo], wanted: &str) -> Result<Selection<'a>, Error> {
    // A node named `web*` or `a,b` must not capture a command that is meant for many.
    if !wanted.contains([',', '*', '?']) {
        return find(nodes, wanted).map(Selection::One);
    }
    let (mut chosen, mut places) = (Vec::<Selected>::new(), HashMap::new());
    for part in wanted.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        let named = !part.contains(['*', '?']);
        for node in if named { vec![find(nodes, part)?] } else { matching(nodes, part)? } {
            let place = *places.entry(&node.node_id).or_insert(chosen.len());
            match chosen.get_mut(place) {
                Some(earlier) => earlier.named |= named,
                None => chosen.push(Selected { node, named }),
            }
        }
    }
    if chosen.is_empty() {
        Err(Error::NoSuchNode(wanted.into()))
    } else {
        Ok(Selection::Many(chosen))
    }
}

fn matching<'a>(nodes: &'a [NodeInfo], pattern: &str) -> Result<Vec<&'a NodeInfo>, Error> {
    let glob = GlobBuilder::new(&pattern.to_lowercase()).backslash_escape(true).build();
    let glob = glob.map_err(|error| Error::Pattern(error.to_string()))?.compile_matcher();
    let found: Vec<_> =
        nodes.iter().filter(|node| glob.is_match(label(node).to_lowercase())).collect();
    if found.is_empty() { Err(Error::NoSuchNode(pattern.into())) } else { Ok(found) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fleet(rows: &[(&str, &str)]) -> Vec<NodeInfo> {
        let node = |&(id, name): &(&str, &str)| NodeInfo {
            node_id: id.into(),
            display_name: Some(name.into()),
            ..NodeInfo::default()
        };
        rows.iter().map(node).collect()
    }

    #[test]
    fn a_node_is_found_by_id_prefix_or_name() {
        let nodes = fleet(&[("db01ffff", "Shed"), ("db02ffff", "db"), ("77aa", "Büro")]);
        for (wanted, id) in
            [("DB01FFFF", "db01ffff"), ("7", "77aa"), (" shed", "db01ffff"), ("BÜRO", "77aa")]
        {
            assert_eq!(find(&nodes, wanted).unwrap().node_id, id, "{wanted}");
        }
        assert_eq!(find(&nodes, "db").unwrap().node_id, "db02ffff");
        assert!(matches!(find(&nodes, "db0"), Err(Error::Ambiguous { .. })));
        assert!(matches!(find(&nodes, ""), Err(Error::NoSuchNode(_))));
    }

    #[test]
    fn a_name_cannot_capture_what_is_meant_for_another_node() {
        let nodes =
            fleet(&[("abcdef99", "web1"), ("11", "abcdef"), ("22", "WEB1"), ("33", "abcdef99")]);
        assert!(matches!(find(&nodes, "abcdef"), Err(Error::Ambiguous { .. })));
        assert!(matches!(find(&nodes, "web1"), Err(Error::Ambiguous { .. })));
        assert_eq!(find(&nodes, "abcdef99").unwrap().node_id, "abcdef99");
    }

    #[test]
    fn lists_and_patterns_give_each_node_once() {
        let nodes = fleet(&[("1a", "Web-1"), ("2b", "web-2"), ("3c", "db"), ("4d", "web*")]);
        let chosen = |wanted| match select(&nodes, wanted).unwrap() {
            Selection::Many(all) => all.iter().map(|s| (&*s.node.node_id, s.named)).collect(),
            Selection::One(_) => Vec::new(),
        };
        assert_eq!(chosen("web*"), [("1a", false), ("2b", false), ("4d", false)]);
        assert_eq!(chosen("db, web-?,2b,"), [("3c", true), ("1a", false), ("2b", true)]);
        for wanted in ["db,nas", "db,nas*", ","] {
            assert!(matches!(select(&nodes, wanted), Err(Error::NoSuchNode(_))), "{wanted}");
        }
    }
}
