use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

/// Word from outside that the link, or the wait for one, may be out of date.
#[derive(Default)]
pub(crate) struct Stir {
    notify: Notify,
    must_redial: AtomicBool,
}

pub(crate) enum Reason {
    /// The link may have died unnoticed.
    Woke,
    /// The settings may name another gateway now.
    SettingsChanged,
}

impl Stir {
    pub fn raise(&self, reason: Reason) {
        self.must_redial.fetch_or(matches!(reason, Reason::SettingsChanged), Ordering::Relaxed);
        self.notify.notify_one();
    }

    pub async fn next(&self) -> Reason {
        self.notify.notified().await;
        if self.must_redial.swap(false, Ordering::Relaxed) {
            Reason::SettingsChanged
        } else {
            Reason::Woke
        }
    }
}
