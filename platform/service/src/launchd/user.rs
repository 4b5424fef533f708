//! Creates a hidden macOS account for a daemon.

use std::collections::HashSet;
use std::ops::Range;
use std::path::Path;
use std::process::Command;

use crate::definition::text_of;
use crate::error::{Error, Result};
use crate::tool;
use crate::undo::Undo;

/// Apple sets these aside for role accounts.
const ROLE_IDS: Range<u32> = 450..500;

pub fn create(name: &str, folder: &Path, undo: &mut Undo) -> Result<()> {
    let users = dscl(&["-list", "/Users", "UniqueID"])?;
    let groups = dscl(&["-list", "/Groups", "PrimaryGroupID"])?;
    let id = free_id(&format!("{users}\n{groups}")).ok_or_else(|| Error::NoFreeId(name.into()))?;
    let id = id.to_string();
    let user = [
        ("UniqueID", &*id),
        ("PrimaryGroupID", &id),
        ("UserShell", "/usr/bin/false"),
        ("NFSHomeDirectory", text_of(folder)?),
        ("Password", "*"),
        ("IsHidden", "1"),
    ];
    for (table, fields) in [("Groups", &[("PrimaryGroupID", &*id)][..]), ("Users", &user)] {
        let record = format!("/{table}/{name}");
        undo.push({
            let record = record.clone();
            move || dscl(&["-delete", &record])
        });
        for (field, value) in fields {
            dscl(&["-create", &record, field, value])?;
        }
    }
    Ok(())
}

fn dscl(args: &[&str]) -> Result<String> {
    tool::run(Command::new("/usr/bin/dscl").arg(".").args(args))
}

/// `listing` has a name and an id on each line.
fn free_id(listing: &str) -> Option<u32> {
    let ids = listing.lines().filter_map(|line| line.split_whitespace().last()?.parse().ok());
    let taken: HashSet<u32> = ids.collect();
    ROLE_IDS.into_iter().find(|id| !taken.contains(id))
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_id_is_free_among_users_and_groups() {
        assert_eq!(super::free_id("_a    450\nnobody  -2\n\n_group 451\nme 501\n"), Some(452));
    }
}
