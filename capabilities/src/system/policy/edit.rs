//! The owner's edits, and what allow-always adds.

mod afar;
mod import;

use std::collections::HashSet;

pub use afar::AllowlistEdit;
use chela_host::files::FileLock;
use chela_protocol::commands::approvals::{AllowlistEntry, ApprovalsDocument};
pub use import::{ImportedApprovals, import_approvals};
use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, TableLike, value};

use super::document::Approvals;
use super::files::{Author, Draft};
use super::local::{DenyRule, LocalPolicy, args_flaw, program_flaw};
use super::terms::is_remembered;
use super::version::VERSION;
use super::{Grant, Policy, PolicyError, PolicyFiles, reach};
use crate::system::machine::Machine;

/// A change that has been checked and not yet saved, so that it can be audited first. No other
/// edit can start while it is held.
#[must_use]
pub struct Edit {
    /// What changes, in a line.
    pub summary: String,
    pub warning: Option<String>,
    files: PolicyFiles,
    lock: FileLock,
    content: Content,
}

enum Content {
    Approvals(Box<Draft>),
    Local(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RuleKind {
    Allow,
    Deny,
}

/// Which rules to remove. What is left open matches any.
#[derive(Debug, Clone)]
pub struct Removal {
    /// A rule's program pattern, or an allowlist entry's id.
    pub pattern: String,
    pub args: Option<String>,
    pub agent: Option<String>,
    pub kind: Option<RuleKind>,
}

impl Edit {
    pub fn save(self) -> Result<(), PolicyError> {
        match self.content {
            Content::Approvals(draft) => self.files.write_approvals(&self.lock, *draft).map(drop),
            Content::Local(text) => Ok(self.files.local_file.write(&text)?),
        }
    }
}

impl PolicyFiles {
    /// `None` means that the entry is there already.
    pub fn allow(
        &self,
        agent: &str,
        program: &str,
        args: Option<&str>,
    ) -> Result<Option<Edit>, PolicyError> {
        if let Some(flaw) = program_flaw(program).or_else(|| args_flaw(args?)) {
            return Err(PolicyError::Rejected(flaw));
        }
        let lock = self.lock()?;
        let mut approvals = self.read_approvals()?.into_approvals();
        let entry = AllowlistEntry {
            pattern: program.into(),
            arg_pattern: args.map(String::from),
            ..Default::default()
        };
        let summary = format!("allow {}", describe(agent, &entry));
        let machine = Machine::of_this_process();
        let warning = reach::warning(&entry, &machine).or_else(|| absence(program, &machine));
        if add_entries(&mut approvals.document, agent, [entry]) == 0 {
            return Ok(None);
        }
        Ok(Some(Edit { warning, ..self.edit(summary, lock, self.drafted(approvals)?) }))
    }

    /// `None` means that the rule is there already.
    pub fn deny(&self, rule: &DenyRule) -> Result<Option<Edit>, PolicyError> {
        if let Some(flaw) =
            rule.flaw().or_else(|| rule.doubt().filter(|_| rule.has_typeset_quotes()))
        {
            return Err(PolicyError::Rejected(flaw));
        }
        let lock = self.lock()?;
        let (policy, mut file) = self.open_local()?;
        if policy.deny.iter().any(|old| old.program == rule.program && old.args == rule.args) {
            return Ok(None);
        }
        let mut table = Table::new();
        for (key, text) in [
            ("program", Some(&rule.program)),
            ("args", rule.args.as_ref()),
            ("reason", rule.reason.as_ref()),
        ] {
            table.extend(text.map(|text| (key, value(text))));
        }
        match file.entry("deny").or_insert(Item::ArrayOfTables(ArrayOfTables::new())) {
            Item::ArrayOfTables(tables) => tables.push(table),
            inline => inline
                .as_array_mut()
                .into_iter()
                .for_each(|rules| rules.push(table.clone().into_inline_table())),
        }
        let warning = rule.doubt().or_else(|| absence(&rule.program, &Machine::of_this_process()));
        Ok(Some(Edit { warning, ..self.edit(format!("deny {rule}"), lock, self.checked(&file)?) }))
    }

    pub fn remove(&self, removal: &Removal) -> Result<Edit, PolicyError> {
        let lock = self.lock()?;
        let wants = |kind| removal.kind.is_none_or(|wanted| wanted == kind);
        let allowed = wants(RuleKind::Allow).then(|| self.without_entries(removal)).transpose()?;
        let denied = (wants(RuleKind::Deny) && removal.agent.is_none())
            .then(|| self.without_deny_rules(removal))
            .transpose()?;
        let pattern = &removal.pattern;
        match (allowed.flatten(), denied.flatten()) {
            (Some((summary, content)), None) | (None, Some((summary, content))) => {
                Ok(self.edit(format!("remove {summary}"), lock, content))
            }
            (None, None) => Err(PolicyError::Rejected(format!(
                "no rule matches `{pattern}`; `chela policy show` lists them"
            ))),
            _ => Err(PolicyError::Rejected(format!(
                "`{pattern}` is both allowed and denied; say which to remove, with --allow or --deny"
            ))),
        }
    }

    fn without_entries(&self, removal: &Removal) -> Result<Option<(String, Content)>, PolicyError> {
        let mut approvals = self.read_approvals()?.into_approvals();
        let removed = removal.take_from(&mut approvals.document);
        Ok(if removed.is_empty() {
            None
        } else {
            Some((removed.join("; "), self.drafted(approvals)?))
        })
    }

    fn without_deny_rules(
        &self,
        removal: &Removal,
    ) -> Result<Option<(String, Content)>, PolicyError> {
        let (policy, mut file) = self.open_local()?;
        let removed =
            policy.deny.iter().filter(|rule| removal.names(&rule.program, rule.args.as_deref()));
        let removed = Vec::from_iter(removed.map(|rule| format!("deny {rule}")));
        let is_meant = |rule: &dyn TableLike| {
            let text = |key| rule.get(key).and_then(Item::as_str);
            removal.names(text("program").unwrap_or_default(), text("args"))
        };
        // The comments above a table belong to it, and may be about much more than that rule.
        let mut comments = String::new();
        match file.get_mut("deny") {
            Some(Item::ArrayOfTables(tables)) => {
                for table in tables.iter_mut() {
                    let above = table
                        .decor()
                        .prefix()
                        .and_then(|above| above.as_str())
                        .unwrap_or("\n")
                        .to_owned();
                    if !is_meant(table) {
                        table.decor_mut().set_prefix(std::mem::take(&mut comments) + &above);
                    } else if above.contains('#') {
                        comments.push_str(&above);
                    }
                }
                tables.retain(|table| !is_meant(table));
            }
            Some(Item::Value(toml_edit::Value::Array(rules))) => {
                rules.retain(|rule| !rule.as_inline_table().is_some_and(|rule| is_meant(rule)));
            }
            _ => {}
        }
        file.set_trailing(comments + file.trailing().as_str().unwrap_or_default());
        Ok(if removed.is_empty() { None } else { Some((removed.join("; "), self.checked(&file)?)) })
    }

    fn open_local(&self) -> Result<(LocalPolicy, DocumentMut), PolicyError> {
        let (policy, text) = self.local_file.read(|text| {
            let text = text.map_or_else(|| format!("version = {VERSION}\n"), String::from);
            LocalPolicy::parse(&self.local, &text).map(|policy| (policy, text))
        })?;
        let invalid = |error: toml_edit::TomlError| PolicyError::Invalid {
            path: self.local.clone(),
            problem: error.message().into(),
        };
        Ok((policy, text.parse().map_err(invalid)?))
    }

    fn checked(&self, file: &DocumentMut) -> Result<Content, PolicyError> {
        let mut text = file.to_string();
        // An empty file would be taken for one that has lost its rules.
        if text.trim().is_empty() {
            text = format!("version = {VERSION}\n");
        }
        LocalPolicy::parse(&self.local, &text)?;
        Ok(Content::Local(text))
    }

    fn drafted(&self, approvals: Approvals) -> Result<Content, PolicyError> {
        Ok(Content::Approvals(self.draft(approvals, Author::Owner)?.into()))
    }

    fn edit(&self, summary: String, lock: FileLock, content: Content) -> Edit {
        Edit { summary, warning: None, files: self.clone(), lock, content }
    }
}

impl Removal {
    /// Removes the allowlist entries that are meant, and describes each.
    fn take_from(&self, document: &mut ApprovalsDocument) -> Vec<String> {
        let mut removed = Vec::new();
        let agents = document.agents.iter_mut().flatten();
        for (agent, own) in
            agents.filter(|(id, _)| self.agent.as_ref().is_none_or(|agent| agent == *id))
        {
            let is_meant = |entry: &mut AllowlistEntry| {
                entry.id.as_ref() == Some(&self.pattern)
                    || self.names(&entry.pattern, entry.arg_pattern.as_deref())
            };
            if let Some(list) = &mut own.allowlist {
                removed.extend(
                    list.extract_if(.., is_meant)
                        .map(|entry| format!("allow {}", describe(agent, &entry))),
                );
            }
        }
        removed
    }

    fn names(&self, program: &str, args: Option<&str>) -> bool {
        self.pattern == program && self.args.as_deref().is_none_or(|wanted| Some(wanted) == args)
    }
}

impl Policy {
    pub(crate) fn remember(&self, Grant { agent, entries }: Grant) -> Result<(), PolicyError> {
        let lock = self.files.lock()?;
        let mut approvals = self.files.read_approvals()?.into_approvals();
        // A line may run one program twice.
        let mut seen = HashSet::new();
        let is_new = |entry: &AllowlistEntry| {
            seen.insert((entry.pattern.clone(), entry.arg_pattern.clone()))
        };
        if add_entries(&mut approvals.document, &agent, entries.into_iter().filter(is_new)) > 0 {
            self.files.write_approvals(&lock, self.files.draft(approvals, Author::Gateway)?)?;
        }
        Ok(())
    }
}

fn list_of<'a>(document: &'a mut ApprovalsDocument, agent: &str) -> &'a mut Vec<AllowlistEntry> {
    let agents = document.agents.get_or_insert_default();
    agents.entry(agent.into()).or_default().allowlist.get_or_insert_default()
}

/// A rule for a program that is not there is more often a slip than foresight.
fn absence(program: &str, machine: &Machine) -> Option<String> {
    let exists = |word: &str| machine.resolve(&machine.expand_home(word), "/").is_some();
    if program.contains(['*', '?']) || exists(program) {
        return None;
    }
    let lower = program.to_lowercase();
    let hint = if exists(&lower) {
        format!(" Case matters: did you mean `{lower}`?")
    } else {
        String::new()
    };
    Some(format!(
        "there is no program `{program}` here, so the rule matches nothing yet.{hint} To take it back, run `chela policy remove {}`",
        super::shell_word(program)
    ))
}

/// Gives the number of entries that were new.
fn add_entries(
    document: &mut ApprovalsDocument,
    agent: &str,
    entries: impl IntoIterator<Item = AllowlistEntry>,
) -> usize {
    let list = list_of(document, agent);
    let before = list.len();
    let identity = |entry: &AllowlistEntry| {
        (entry.pattern.clone(), entry.arg_pattern.clone(), entry.source.is_some())
    };
    let known: HashSet<_> = list.iter().map(identity).collect();
    list.extend(entries.into_iter().filter(|new| !known.contains(&identity(new))));
    list.len() - before
}

fn describe(agent: &str, entry: &AllowlistEntry) -> String {
    let args = match &entry.arg_pattern {
        _ if is_remembered(entry) => " (from allow-always)".into(),
        Some(args) => format!(" with arguments matching {args}"),
        None => String::new(),
    };
    let agent =
        if agent == super::EVERY_AGENT { "every agent".into() } else { format!("agent {agent}") };
    format!("{}{args} for {agent}", entry.pattern)
}
