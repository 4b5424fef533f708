//! policy.toml: what only the owner sets, and no gateway can read or change.

use std::fmt;
use std::path::{Path, PathBuf};

use chela_host::settings;
use serde::{Deserialize, Serialize};

use super::error::PolicyError;
use super::pattern;
use super::sandbox::SandboxSettings;
use super::version::check_version;
use crate::system::environment;
use crate::system::machine::is_bare_name;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all(serialize = "camelCase"))]
pub struct LocalPolicy {
    #[serde(skip_serializing)]
    version: Option<u32>,
    /// The variables that a request may set for an allowlisted program.
    pub allow_env: Vec<String>,
    pub deny: Vec<DenyRule>,
    pub sandbox: Option<SandboxSettings>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DenyRule {
    /// A glob on the program's name or, with a slash, on its path.
    pub program: String,
    /// A regular expression that is sought in the arguments, joined by spaces.
    pub args: Option<String>,
    /// Shown to whoever is refused.
    pub reason: Option<String>,
}

impl LocalPolicy {
    /// A rule that could never match is an error, since its owner believes that it protects them.
    pub fn parse(path: &Path, text: &str) -> Result<Self, PolicyError> {
        check_version(path, settings::parse_toml(path, text)?)?;
        let policy: Self = settings::parse_toml(path, text)?;
        match policy.flaw() {
            Some(problem) => Err(PolicyError::Invalid { path: path.into(), problem }),
            None => Ok(policy),
        }
    }

    fn flaw(&self) -> Option<String> {
        let in_rule = |rule: &DenyRule| Some(format!("deny rule `{rule}`: {}", rule.flaw()?));
        let is_unusable =
            |name: &&String| !environment::is_valid_name(name) || environment::is_reserved(name);
        let mut paths =
            self.sandbox.iter().flat_map(|sandbox| sandbox.read.iter().chain(&sandbox.write));
        self.deny
            .iter()
            .find_map(in_rule)
            .or_else(|| {
                let name = self.allow_env.iter().find(is_unusable)?;
                Some(format!("allow_env has `{name}`, which no request may set; take it out"))
            })
            .or_else(|| {
                let path = paths.find(|path| !is_rooted(path))?;
                Some(format!("the sandbox path `{path}` must be absolute, or start with ~/"))
            })
    }
}

impl DenyRule {
    pub(super) fn flaw(&self) -> Option<String> {
        program_flaw(&self.program).or_else(|| linear_flaw(self.args.as_deref()?))
    }

    /// As a word processor or a chat leaves them around pasted text.
    pub(super) fn has_typeset_quotes(&self) -> bool {
        let quotes = ['“', '”', '„', '‘', '’', '«', '»'];
        let mut texts = std::iter::once(&self.program).chain(&self.args);
        texts.any(|text| text.starts_with(quotes) && text.ends_with(quotes))
    }

    /// Why a rule that is valid will hardly match what its owner means.
    pub(super) fn doubt(&self) -> Option<String> {
        let why = if self.has_typeset_quotes() {
            "it is in curly quotes, which count as part of it; type straight ones"
        } else if self.program.contains(['^', '$', '|', ',', '(', '{']) {
            "`program` is one name or path, in which only `*` and `?` are special; write one rule for each program"
        } else if self.args.as_ref()?.contains(['\u{8}', '\u{c}']) {
            r"in double quotes, TOML reads \b and \f as control characters; put the pattern in single quotes"
        } else {
            return None;
        };
        Some(format!("the deny rule `{self}` is unlikely to match: {why}"))
    }
}

impl fmt::Display for DenyRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.program)?;
        self.args.iter().try_for_each(|args| write!(f, " with arguments matching {args}"))
    }
}

pub(super) fn program_flaw(program: &str) -> Option<String> {
    let flaw = if program.is_empty() || program != program.trim() {
        "the program is empty, or has spaces around it"
    } else if is_bare_name(program) && program.contains(' ') {
        "name the program alone, and give its arguments as `args` (--args)"
    } else if !is_bare_name(program) && !is_rooted(program) && !program.starts_with("**") {
        "a program's path must be absolute, or start with ~/"
    } else {
        return None;
    };
    Some(flaw.into())
}

/// What is wrong with an allowlist entry's argument pattern.
pub(super) fn args_flaw(args: &str) -> Option<String> {
    linear_flaw(args).filter(|_| !pattern::ArgsPattern::new(args).is_valid())
}

/// A deny rule must judge arguments of any length, so it cannot have look-around.
fn linear_flaw(args: &str) -> Option<String> {
    pattern::regex(args).err().map(|error| format!("the argument pattern is not valid: {error}"))
}

fn is_rooted(path: &str) -> bool {
    path == "~" || path.starts_with("~/") || PathBuf::from(path).has_root()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_would_silently_protect_nothing_is_an_error() {
        let cases = [
            ("[[deny]]\nprogramme = 'rm'", "did you mean `program`"),
            ("[[deny]]\nprogram = 'rm'\nallow_env = ['A']", "move it above"),
            ("[sandbx]", "did you mean `sandbox`"),
            ("[[deny]]\nprogram = 'rm -rf'", "--args"),
            ("[[deny]]\nprogram = 'bin/rm'", "absolute"),
            ("[[deny]]\nprogram = 'rm'\nargs = '(?!x)'", "not valid"),
            ("[sandbox]\nread = ['data']", "absolute"),
            ("allow_env = ['LD_PRELOAD']", "no request may set"),
            ("version = 2\nnew_key = 1", "upgrade chela"),
        ];
        for (text, expected) in cases {
            let error = LocalPolicy::parse("policy.toml".as_ref(), text).unwrap_err().to_string();
            assert!(error.starts_with("policy.toml") && error.contains(expected), "{error}");
        }
    }
}
