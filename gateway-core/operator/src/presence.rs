//! Which devices are connected, from whole lists or from changes.
//!
//! Clients without a device are left out. They come and go with each command that an operator types.

use std::collections::{BTreeMap, BTreeSet};

use chela_protocol::events::PresenceChanges;
use chela_protocol::methods::PresenceEntry;

/// Names by device id.
type Names = BTreeMap<String, Option<String>>;

#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub struct Move {
    pub device_id: String,
    pub name: Option<String>,
    /// False when it went.
    pub came: bool,
}

#[derive(Default)]
pub(crate) struct Present {
    names: Names,
    /// The keys that changes have named since a listing was asked for. Its pages may be older.
    overruled: Option<BTreeSet<String>>,
}

impl Present {
    pub fn expect_listing(&mut self) {
        self.overruled = Some(BTreeSet::new());
    }

    /// Takes in all the rows that there are.
    pub fn replace(&mut self, rows: impl IntoIterator<Item = PresenceEntry>) -> Vec<Move> {
        let here = rows.into_iter().filter(|row| row.reason.as_deref() != Some("disconnect"));
        let mut now: Names = here.filter_map(|row| Some((row.device_id?, row.host))).collect();
        for key in self.overruled.take().unwrap_or_default() {
            match self.names.get(&key) {
                Some(name) => now.insert(key, name.clone()),
                None => now.remove(&key),
            };
        }
        let before = std::mem::replace(&mut self.names, now);
        only_in(&before, &self.names, false).chain(only_in(&self.names, &before, true)).collect()
    }

    pub fn change(&mut self, PresenceChanges { rows, went, .. }: PresenceChanges) -> Vec<Move> {
        if let Some(overruled) = &mut self.overruled {
            overruled.extend(rows.keys().chain(&went).cloned());
        }
        let mut moves = Vec::new();
        for device_id in went {
            let name = self.names.remove(&device_id);
            moves.extend(name.map(|name| Move { device_id, name, came: false }));
        }
        for (device_id, name) in rows.into_values().filter_map(|it| Some((it.device_id?, it.host)))
        {
            if self.names.insert(device_id.clone(), name.clone()).is_none() {
                moves.push(Move { device_id, name, came: true });
            }
        }
        moves
    }
}

fn only_in(one: &Names, other: &Names, came: bool) -> impl Iterator<Item = Move> {
    let only = one.iter().filter(|(id, _)| !other.contains_key(*id));
    only.map(move |(id, name)| Move { device_id: id.clone(), name: name.clone(), came })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(id: &str) -> PresenceEntry {
        PresenceEntry { device_id: Some(id.into()), ..PresenceEntry::default() }
    }

    fn told(moves: Vec<Move>) -> Vec<String> {
        let sign = |came| if came { '+' } else { '-' };
        moves.iter().map(|it| format!("{}{}", sign(it.came), it.device_id)).collect()
    }

    #[test]
    fn changes_overrule_a_listing_that_was_under_way() {
        let mut present = Present::default();
        present.replace(["stays", "leaves", "left-unheard"].map(row));
        present.expect_listing();
        let rows = ["comes", "stays"].map(|id| (id.to_owned(), row(id))).into();
        let changes = PresenceChanges { rows, went: vec!["leaves".into()], missed: None };
        assert_eq!(told(present.change(changes)), ["-leaves", "+comes"]);
        let listed = ["stays", "leaves", "came-unheard"].map(row);
        assert_eq!(told(present.replace(listed)), ["-left-unheard", "+came-unheard"]);
    }
}
