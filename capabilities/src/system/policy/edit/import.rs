//! Taking over the approvals document of another node host.

use chela_host::Home;
use chela_protocol::commands::approvals::{AllowlistEntry, ApprovalsDocument};

use super::{add_entries, list_of};
use crate::system::policy::files::Author;
use crate::system::policy::remote::Statement;
use crate::system::policy::{Approvals, PolicyError, PolicyFiles};

/// [`Approvals::import`] for a document that is already typed. Gives the number of allowlist entries added.
pub fn import_approvals(home: &Home, document: ApprovalsDocument) -> Result<usize, PolicyError> {
    Approvals::from(document).import(home).map(|imported| imported.added)
}

#[derive(Debug)]
#[non_exhaustive]
pub struct ImportedApprovals {
    /// The number of allowlist entries that were new.
    pub added: usize,
    /// Whether the home had settings of its own, which hold in place of different ones.
    pub settings_were_left: bool,
}

impl Approvals {
    /// Takes over another node host's document. Settings that the home has already are kept.
    pub fn import(self, home: &Home) -> Result<ImportedApprovals, PolicyError> {
        let files = PolicyFiles::of(home);
        let lock = files.lock()?;
        let (mut theirs, mut ours) = (self, files.read_approvals()?.into_approvals());
        let their_lists = take_lists(&mut theirs.document);
        let our_lists = take_lists(&mut ours.document);
        let (our_settings, their_settings) =
            (Statement::all(&ours.document), Statement::all(&theirs.document));
        let settings_were_left = !our_settings.is_empty()
            && !their_settings.is_empty()
            && our_settings != their_settings;
        if our_settings.is_empty() {
            let mut agents = ours.document.agents.take().unwrap_or_default();
            agents.extend(theirs.document.agents.into_iter().flatten());
            (ours.document.defaults, ours.document.agents) =
                (theirs.document.defaults, Some(agents));
        }
        for (agent, entries) in our_lists {
            *list_of(&mut ours.document, &agent) = entries;
        }
        let add = |(agent, entries): (String, _)| add_entries(&mut ours.document, &agent, entries);
        let added = their_lists.into_iter().map(add).sum();
        ours.document.socket = ours.document.socket.or(theirs.document.socket);
        ours.extras.fill_from(theirs.extras);
        files.write_approvals(&lock, files.draft(ours, Author::Owner)?)?;
        Ok(ImportedApprovals { added, settings_were_left })
    }
}

fn take_lists(document: &mut ApprovalsDocument) -> Vec<(String, Vec<AllowlistEntry>)> {
    let agents = document.agents.iter_mut().flatten();
    agents.filter_map(|(id, own)| Some((id.clone(), own.allowlist.take()?))).collect()
}
