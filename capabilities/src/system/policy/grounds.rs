//! Weighs a case's allowlist and the operator's answer.

use chela_protocol::commands::approvals::{Ask, Security};
use chela_protocol::commands::jobs::RunInput;

use super::Refusal;
use super::allowlist::Miss;
use super::approval::PLANS_SINCE;
use super::case::Case;
use super::request::Answer;
use crate::system::ExecMode;
use crate::system::argv::Argv;

/// Why a command may run, and in what form.
pub struct Grounds<'a> {
    pub rule: String,
    /// `None` runs the command as it was given.
    pub checked_argv: Option<&'a Argv>,
    pub remember: bool,
}

impl Case<'_> {
    pub fn grounds(&self, skill_bins: &[String]) -> Result<Grounds<'_>, Refusal> {
        let answer = self.request.answer;
        let is_locked = self.mode == ExecMode::Locked;
        let claims_approval = matches!(answer, Answer::AllowOnce | Answer::AllowAlways);
        let is_approved = claims_approval && !is_locked && self.approval_counts()?;
        let (security, ask) = match answer {
            Answer::Denied => {
                let message = "an operator denied the command; ask again if that was a mistake";
                return Err(Refusal::new("approval-denied", "operator", message));
            }
            Answer::Unanswered if !is_locked => (self.terms.ask_fallback, Ask::Off),
            _ => (self.terms.security, self.terms.ask),
        };
        let standing = match security {
            Security::Full => {
                Ok(Grounds { rule: "exec=full".into(), checked_argv: None, remember: false })
            }
            // Pagers and editors start shells.
            Security::Allowlist if self.request.input == Some(RunInput::Terminal) => {
                Err(Miss { why: "the allowlist never covers a terminal".into(), remedy: None })
            }
            Security::Allowlist => self.match_allowlist(skill_bins).map(|hit| Grounds {
                rule: hit.rule,
                checked_argv: Some(hit.argv),
                remember: false,
            }),
            Security::Deny => {
                let message = "no operator answered, and askFallback is deny; ask again, or change \
                               askFallback in the node's exec-approvals.json";
                return Err(Refusal::new("ask-fallback", "askFallback=deny", message));
            }
        };
        match standing {
            Ok(grounds) if ask != Ask::Always => Ok(grounds),
            _ if is_approved => Ok(self.approved(standing.ok())),
            Ok(_) => {
                let why = "the approvals document has ask=always".into();
                let remedy = Some("change `ask` in the node's exec-approvals.json".into());
                Err(self.refuse("ask=always", Miss { why, remedy }, ask))
            }
            Err(miss) => {
                let skills_may_help = self.terms.auto_allow_skills && self.understood().is_ok();
                Err(Refusal { skills_may_help, ..self.refuse("allowlist miss", miss, ask) })
            }
        }
    }

    fn approved<'a>(&self, standing: Option<Grounds<'a>>) -> Grounds<'a> {
        let for_always = self.request.answer == Answer::AllowAlways;
        let remember = for_always && self.terms.ask != Ask::Always && self.coverage().is_some();
        let rule = match (for_always, remember) {
            (false, _) => "approved: allow-once",
            // The line that ends the run says whether it could be stored.
            (true, true) => "approved: allow-always",
            (true, false) => "approved: allow-always, counted once",
        };
        Grounds {
            rule: rule.into(),
            checked_argv: standing.and_then(|grounds| grounds.checked_argv),
            remember,
        }
    }

    fn refuse(&self, rule: &str, Miss { why, remedy }: Miss, ask: Ask) -> Refusal {
        let mode = self.mode;
        let (reason, heading, way_out) = match (mode, ask, self.request.answer) {
            (ExecMode::Locked, ..) => (
                "allowlist-miss",
                "allowlist miss",
                "Approvals count for nothing on this node: start it with `--exec ask`",
            ),
            (_, Ask::Off, _) => ("allowlist-miss", "allowlist miss", "Have an operator approve it"),
            (_, _, Answer::AllowOnce | Answer::AllowAlways) => (
                Refusal::APPROVAL_REQUIRED,
                "approval required",
                "An approval without its systemRunPlan does not count: send the plan from system.run.prepare",
            ),
            // These gateways take an allow-always entry for a hit, whatever the arguments.
            _ if self.request.protocol < PLANS_SINCE => (
                Refusal::APPROVAL_REQUIRED,
                "approval required",
                "Have an operator approve it (the exec tool asks one if given ask=always)",
            ),
            _ => (Refusal::APPROVAL_REQUIRED, "approval required", "Have an operator approve it"),
        };
        let remedy = remedy.map(|remedy| format!(", or {remedy}")).unwrap_or_default();
        Refusal::new(
            reason,
            format!("{rule} (exec={mode})"),
            format!("{heading}: {why} (exec={mode}). {way_out}{remedy}"),
        )
    }
}
