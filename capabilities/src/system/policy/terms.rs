//! What the exec mode and the approvals document together say for one agent.

use std::collections::BTreeSet;

use chela_protocol::commands::approvals::{
    AgentApprovals, AllowlistEntry, ApprovalsDocument, Ask, ResolvedDefaults, Security,
};
use chela_protocol::commands::system::{PolicySnapshot, RulePattern};

use crate::system::ExecMode;

/// The key whose settings and entries hold for every agent.
pub const EVERY_AGENT: &str = "*";
const MAIN_AGENT: &str = "main";
/// What older releases of OpenClaw called the main agent.
const OLD_MAIN_AGENT: &str = "default";

#[derive(Debug)]
pub struct Terms<'a> {
    pub security: Security,
    pub ask: Ask,
    pub ask_fallback: Security,
    pub auto_allow_skills: bool,
    pub allowlist: Vec<&'a AllowlistEntry>,
}

pub fn agent_key(agent_id: Option<&str>) -> &str {
    agent_id.filter(|id| !id.is_empty() && *id != OLD_MAIN_AGENT).unwrap_or(MAIN_AGENT)
}

impl<'a> Terms<'a> {
    /// The mode is a ceiling: the document can only be stricter.
    pub fn of(mode: ExecMode, document: &'a ApprovalsDocument, agent: &str) -> Self {
        let old_name = (agent == MAIN_AGENT).then_some(OLD_MAIN_AGENT);
        let keys = Some(agent).filter(|&agent| agent != EVERY_AGENT).into_iter().chain(old_name);
        let sections: Vec<&AgentApprovals> = keys
            .chain([EVERY_AGENT])
            .filter_map(|key| document.agents.as_ref()?.get(key))
            .collect();
        macro_rules! setting {
            ($name:ident) => {
                sections
                    .iter()
                    .find_map(|agent| agent.$name)
                    .or_else(|| document.defaults.as_ref()?.$name)
            };
        }
        let ceiling = match mode {
            ExecMode::Off => Security::Deny,
            ExecMode::Locked | ExecMode::Ask => Security::Allowlist,
            ExecMode::Full => Security::Full,
        };
        let is_locked = mode == ExecMode::Locked;
        let security = setting!(security).unwrap_or(ceiling).min(ceiling);
        let ask = match setting!(ask) {
            Some(Ask::Always) => Ask::Always,
            _ if is_locked || security == Security::Full => Ask::Off,
            // Beside `full`, `off` meant that nothing is refused, not that nobody is to be asked.
            Some(Ask::Off) if setting!(security) != Some(Security::Full) => Ask::Off,
            _ => Ask::OnMiss,
        };
        let entries = sections.iter().flat_map(|agent| agent.allowlist.iter().flatten());
        Self {
            security,
            ask,
            ask_fallback: setting!(ask_fallback).unwrap_or(Security::Deny).min(security),
            // The gateway supplies the list of skills, and approvals made the remembered entries.
            auto_allow_skills: !is_locked && setting!(auto_allow_skills) == Some(true),
            allowlist: entries.filter(|entry| !(is_locked && is_remembered(entry))).collect(),
        }
    }

    pub fn defaults(&self) -> ResolvedDefaults {
        let Self { security, ask, ask_fallback, auto_allow_skills, .. } = *self;
        ResolvedDefaults { security, ask, ask_fallback, auto_allow_skills }
    }

    pub fn snapshot(&self) -> PolicySnapshot {
        let Self { security, ask, ask_fallback, auto_allow_skills, .. } = *self;
        // Remembered entries can be many, and each allows no more than one approval did.
        let written = self.allowlist.iter().filter(|entry| !is_remembered(entry));
        let rule = |entry: &&AllowlistEntry| RulePattern {
            pattern: entry.pattern.clone(),
            arg_pattern: entry.arg_pattern.clone(),
            source: None,
        };
        PolicySnapshot {
            security,
            ask,
            ask_fallback,
            auto_allow_skills,
            allowlist_rules: written.map(rule).collect(),
        }
    }

    /// Whether the policy is still what an operator was asked under. Added rules are fine.
    pub fn still_match(&self, then: &PolicySnapshot) -> bool {
        let now = self.defaults();
        let entries = self.allowlist.iter().map(|entry| (&entry.pattern, &entry.arg_pattern));
        let entries = BTreeSet::from_iter(entries);
        let remains = |rule: &RulePattern| entries.contains(&(&rule.pattern, &rule.arg_pattern));
        (now.security, now.ask, now.ask_fallback, now.auto_allow_skills)
            == (then.security, then.ask, then.ask_fallback, then.auto_allow_skills)
            && then.allowlist_rules.iter().all(remains)
    }
}

/// Whether an allow-always made the entry, as opposed to someone writing it.
pub fn is_remembered(entry: &AllowlistEntry) -> bool {
    entry.source.is_some()
        || entry.pattern.starts_with('=')
        || entry.arg_pattern.as_ref().is_some_and(|args| args.starts_with("sha256:"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn document(json: serde_json::Value) -> ApprovalsDocument {
        serde_json::from_value(json).unwrap()
    }

    #[test]
    fn the_mode_is_a_ceiling() {
        let open = document(json!({ "version": 1, "defaults":
            { "security": "full", "ask": "off", "askFallback": "full", "autoAllowSkills": true } }));
        let terms = |mode| {
            let terms = Terms::of(mode, &open, "main");
            (terms.security, terms.ask, terms.ask_fallback, terms.auto_allow_skills)
        };
        use Security::{Allowlist, Full};
        assert_eq!(terms(ExecMode::Full), (Full, Ask::Off, Full, true));
        assert_eq!(terms(ExecMode::Ask), (Allowlist, Ask::OnMiss, Allowlist, true));
        assert_eq!(terms(ExecMode::Locked), (Allowlist, Ask::Off, Allowlist, false));
        assert_eq!(terms(ExecMode::Off).0, Security::Deny);
    }

    #[test]
    fn an_agent_gets_its_own_section_then_the_shared_one_then_the_defaults() {
        let document =
            document(json!({ "version": 1, "defaults": { "security": "deny" }, "agents": {
            "*": { "ask": "always", "allowlist": [{ "pattern": "a" }] },
            "default": { "security": "allowlist", "allowlist": [{ "pattern": "b" }] },
        } }));
        let main = Terms::of(ExecMode::Full, &document, agent_key(None));
        assert_eq!(
            (main.security, main.ask, main.allowlist.len()),
            (Security::Allowlist, Ask::Always, 2)
        );
        let other = Terms::of(ExecMode::Full, &document, "other");
        assert_eq!((other.security, other.allowlist.len()), (Security::Deny, 1));
    }
}
