//! Presence: one row for each device, and one for each connection that has no device.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use chela_protocol::events::{EventKind, PRESENCE_CHANGES_CAP, Presence, PresenceList, QUIET_CAP};
use chela_protocol::labels::Labels;
use chela_protocol::methods::PresenceEntry;

use super::{Session, Sessions};
use crate::pairing::Registry;

/// How a connection hears of presence.
#[derive(PartialEq)]
pub enum Hearing {
    Nothing,
    Lists,
    Changes,
}

impl Session {
    pub fn hearing(&self) -> Hearing {
        let may_hear = Presence::ACCESS.permits(self.role, &self.scopes) && self.host().is_none();
        if !may_hear || self.declared.caps.contains(QUIET_CAP) {
            Hearing::Nothing
        } else if self.declared.caps.contains(PRESENCE_CHANGES_CAP) {
            Hearing::Changes
        } else {
            Hearing::Lists
        }
    }
}

impl Sessions {
    /// Sends the rows within its limit to each operator that takes whole lists. Returns how many
    /// lists that took.
    pub fn publish_presence(&self, registry: &Registry) -> usize {
        let mut lists = BTreeMap::new();
        for session in self.operators.values().filter(|it| it.hearing() == Hearing::Lists) {
            session.outbox.offer(lists.entry(session.limit()).or_insert_with(|| {
                let presence = self.presence(registry, session.limit());
                self.versioned::<Presence>(&PresenceList { presence })
            }));
        }
        lists.len()
    }

    pub fn presence(&self, registry: &Registry, limit: &Labels) -> Vec<PresenceEntry> {
        self.row_keys_after("").filter_map(|key| self.row(registry, limit, key)).collect()
    }

    /// In order.
    pub fn row_keys_after(&self, key: &str) -> impl Iterator<Item = &str> {
        let rest = (Excluded(key), Unbounded);
        let mut nodes = self.nodes.range::<str, _>(rest).map(|(key, _)| key).peekable();
        let mut operators = self.operators_by_row.range::<str, _>(rest).map(|it| it.0).peekable();
        std::iter::from_fn(move || {
            let least = *nodes.peek().into_iter().chain(operators.peek()).min()?;
            nodes.next_if_eq(&least);
            operators.next_if_eq(&least);
            Some(least.as_str())
        })
    }

    /// The row as an operator with `limit` sees it.
    pub fn row(&self, registry: &Registry, limit: &Labels, key: &str) -> Option<PresenceEntry> {
        let mut sessions = self.of_row(key).filter(|it| it.is_within(registry, limit));
        let mut row = first_row(sessions.next()?, registry.device(key).and_then(|it| it.name()));
        if row.device_id.is_some() {
            let (roles, scopes) =
                (row.roles.get_or_insert_default(), row.scopes.get_or_insert_default());
            for session in sessions {
                roles.push(session.role);
                scopes.extend_from_slice(&session.scopes);
            }
            tidy(roles);
            tidy(scopes);
        }
        Some(row)
    }
}

fn first_row(session: &Session, name: Option<&String>) -> PresenceEntry {
    let profile = &session.profile;
    PresenceEntry {
        ts: session.connected_at_ms,
        device_id: session.device_id.clone(),
        host: Some(name.map_or(session.label(), String::as_str).to_owned()),
        ip: profile.remote_ip.clone(),
        version: profile.version.clone(),
        platform: profile.platform.clone(),
        device_family: profile.device_family.clone(),
        mode: profile.client_mode.clone(),
        reason: Some("connect".into()),
        text: None,
        instance_id: session.instance_id.clone(),
        roles: Some(vec![session.role]),
        scopes: Some(session.scopes.clone()),
    }
}

fn tidy<T: Ord>(all: &mut Vec<T>) {
    all.sort();
    all.dedup();
}
