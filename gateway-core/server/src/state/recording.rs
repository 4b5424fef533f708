//! Telling the history.

use super::State;
use crate::history::Recorder;

impl State {
    pub fn recorder(&self) -> Recorder<'_> {
        Recorder { history: &self.history, registry: &self.registry, now: self.store.now() }
    }

    /// For a start. The store has each request and answer, which a crash may have kept from history.
    pub fn record_stored_approvals(&self) {
        for (approval, asker) in self.approvals.unclaimed() {
            self.recorder().request(approval, asker);
            if approval.ending.is_some() {
                self.recorder().answer(approval, asker);
            }
        }
    }
}
