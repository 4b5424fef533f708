//! `system.notify`.

use chela_devices::job::{self, Urgency};
use chela_protocol::commands::device::{NotifyParams, NotifyPriority, NotifyResult, SystemNotify};
use chela_protocol::error::NodeErrorCode as Code;

use super::{Codes, describe};
use crate::{Call, CommandError, Handler};

const CODES: Codes = Codes {
    unavailable: Code::NotificationsUnavailable,
    refused: Code::NotificationsDisabled,
    timed_out: Code::NotificationsUnavailable,
};
const MAX_TITLE_CHARS: usize = 256;
const MAX_BODY_CHARS: usize = 4096;

pub(super) struct Notify;

impl Handler for Notify {
    type Command = SystemNotify;

    async fn run(&self, params: NotifyParams, call: &Call) -> Result<NotifyResult, CommandError> {
        describe(call, "notification");
        let title = showable(params.title.as_deref(), MAX_TITLE_CHARS);
        let body = showable(params.body.as_deref(), MAX_BODY_CHARS);
        if title.is_empty() && body.is_empty() {
            return Err(CommandError::invalid_request(
                "empty notification; give a title or a body",
            ));
        }
        let urgency = match params.priority {
            Some(NotifyPriority::Passive) => Urgency::Low,
            Some(NotifyPriority::TimeSensitive) => Urgency::Critical,
            _ => Urgency::Normal,
        };
        let wants_silence = matches!(params.sound.as_deref(), Some("none" | "silent" | "off"));
        let silent = wants_silence || urgency == Urgency::Low;
        call.agent.begin("notifications")?;
        CODES.run(job::Notify { title, body, urgency, silent }, call).await?;
        Ok(NotifyResult { ok: Some(true) })
    }
}

/// Drops control characters: D-Bus and XML cannot carry them all.
fn showable(text: Option<&str>, max_chars: usize) -> String {
    let chars = text.unwrap_or_default().trim().chars();
    chars.filter(|&c| !c.is_control() || c == '\n' || c == '\t').take(max_chars).collect()
}
