//! Matches a command against the allowlist, and works out what an allow-always adds to it.

use std::cell::LazyCell;

use chela_protocol::commands::approvals::{AllowlistEntry, RuleSource};
use chela_protocol::commands::jobs::RunInput;
use chela_protocol::commands::system::RulePattern;
use sha2::{Digest, Sha256};

use super::case::Case;
use super::files::sha256_hex;
use super::pattern::{ArgsPattern, ProgramPattern};
use super::terms::is_remembered;
use super::{excerpt, reach, shell_word};
use crate::system::argv::Argv;
use crate::system::environment;
use crate::system::machine::file_name;
use crate::system::meter::LOOKUP;
use crate::system::shell::{Kind, Step, Understood};

/// OpenClaw's digest of a cwd and arguments.
const EXACT_ARGS: &str = "sha256:cwd-argv:v1:";
/// chela's digest, which also covers the name that the program is called by, and script contents.
const EXACT_ARGS_AND_FILES: &str = "sha256:cwd-argv-files:v1:";
/// Says that the whole command line was approved. Gateways look for it before they prompt.
const MARKER: &str = "=node-command:";
/// Older releases of OpenClaw grant a whole command line by this.
const EXACT_TEXT: &str = "=command:";
const MAX_ADVISED_ARGS_BYTES: usize = 200;

pub struct Hit<'a> {
    pub rule: String,
    pub argv: &'a Argv,
}

pub struct Miss {
    pub why: String,
    /// What the owner can do so that it is no miss.
    pub remedy: Option<String>,
}

/// What the written entries say of one step.
#[derive(Clone, Copy)]
enum Listing<'a> {
    Unnamed,
    WithOtherArguments,
    By(&'a AllowlistEntry),
}

impl Case<'_> {
    pub fn match_allowlist(&self, skill_bins: &[String]) -> Result<Hit<'_>, Miss> {
        if self.has_entry(&self.text_digest(EXACT_TEXT), None)
            && self.unlisted_variable(&[]).is_none()
            && self.scripts().files.is_empty()
            && !self.scripts().is_open_ended
            && let Some(argv) = self.argv_as_given()
        {
            return Ok(Hit { rule: "allow-always of the exact text".into(), argv });
        }
        let understood = self.understood().as_ref().map_err(|unclear| Miss {
            why: format!("the allowlist cannot cover this command, because {}", unclear.0),
            remedy: None,
        })?;
        let mut rules = Vec::new();
        for (step, listing) in understood.steps.iter().zip(self.listings(&understood.steps)) {
            let rule = match listing {
                Listing::By(entry) => entry.pattern.clone(),
                _ => {
                    self.unwritten_rule(step, skill_bins).ok_or_else(|| unlisted(step, listing))?
                }
            };
            if !rules.contains(&rule) {
                rules.push(rule);
            }
        }
        if let Some(name) = self.unlisted_variable(&understood.env) {
            let remedy = (!environment::is_reserved(name))
                .then(|| "add it to `allow_env` in policy.toml".into());
            return Err(Miss {
                why: format!("the variable {} is not in `allow_env`", excerpt(name)),
                remedy,
            });
        }
        let rules =
            if rules.is_empty() { "(no program needs a rule)".into() } else { rules.join(", ") };
        Ok(Hit { rule: format!("allowlist {rules}"), argv: &understood.argv })
    }

    /// Goes through the entries once, so that each is compiled once and none is kept.
    fn listings(&self, steps: &[Step]) -> Vec<Listing<'_>> {
        let installed = steps.iter().map(|step| self.machine.installed_as(&step.program));
        let installed = Vec::from_iter(installed.take_while(|_| self.meter.spend(LOOKUP)));
        let mut listings = vec![Listing::Unnamed; steps.len()];
        for entry in self.terms.allowlist.iter().filter(|entry| !is_remembered(entry)) {
            let pattern = ProgramPattern::new(entry.pattern.trim(), self.machine);
            let args = LazyCell::new(|| entry.arg_pattern.as_deref().map(ArgsPattern::new));
            for ((step, installed_as), listing) in steps.iter().zip(&installed).zip(&mut listings) {
                if matches!(listing, Listing::By(_)) {
                    continue;
                }
                if !self.meter.spend(entry.pattern.len() + step.program.real.len()) {
                    return listings;
                }
                if pattern.allows(&step.program, installed_as) {
                    let work = LOOKUP + step.args.joined().len();
                    let accepts =
                        |args: &ArgsPattern| self.meter.spend(work) && args.accepts(&step.args);
                    let is_accepted = args.as_ref().is_none_or(accepts);
                    *listing =
                        if is_accepted { Listing::By(entry) } else { Listing::WithOtherArguments };
                }
            }
        }
        listings
    }

    fn unwritten_rule(&self, step: &Step, skill_bins: &[String]) -> Option<String> {
        self.meter.spend(self.terms.allowlist.len() + skill_bins.len()).then_some(())?;
        if self.is_granted(step) {
            return Some(format!("{} (allow-always)", step.program.real));
        }
        let name = step.program.name();
        let is_skill = self.terms.auto_allow_skills
            && skill_bins.iter().any(|bin| bin == name)
            && !Kind::of(name).runs_anything()
            && self
                .machine
                .resolve(name, &step.cwd)
                .is_some_and(|found| found.path == step.program.path);
        is_skill.then(|| format!("{name} (autoAllowSkills)"))
    }

    fn is_granted(&self, step: &Step) -> bool {
        self.terms
            .allowlist
            .iter()
            .any(|entry| is_remembered(entry) && entry.pattern == step.program.real)
            && !self.scripts().is_open_ended
            && self.has_entry(&step.program.real, Some(&self.args_digest(step)))
            && (!self.depends_on_its_line(step) || self.has_entry(&self.text_digest(MARKER), None))
    }

    /// Some programs take commands from their input, and one step can rewrite another's script.
    fn depends_on_its_line(&self, step: &Step) -> bool {
        let is_alone = self.understood().as_ref().is_ok_and(|line| line.steps.len() == 1);
        step.has_input
            || self.request.input.is_some()
            || (!is_alone && !self.scripts().files.is_empty())
    }

    fn has_entry(&self, pattern: &str, args: Option<&str>) -> bool {
        self.terms
            .allowlist
            .iter()
            .any(|entry| entry.pattern == pattern && entry.arg_pattern.as_deref() == args)
    }

    /// A variable can turn an allowed program into any other, so each needs the owner's leave.
    fn unlisted_variable<'a>(&'a self, inline: &'a [(String, String)]) -> Option<&'a String> {
        let sent = self.request.env.iter().filter(|(name, _)| !environment::is_gateway_note(name));
        let all = sent.chain(inline.iter().map(|(name, value)| (name, value)));
        let mut unlisted = all.filter(|(name, value)| !environment::is_cosmetic(name, value));
        unlisted.find(|(name, _)| !self.local.allow_env.contains(name)).map(|(name, _)| name)
    }

    /// The entries that would make exactly this command a hit. `None` when there are no such.
    pub fn coverage(&self) -> Option<Vec<RulePattern>> {
        let Understood { steps, env, .. } = self.understood().as_ref().ok()?;
        let is_fixed = self.request.input != Some(RunInput::Terminal)
            && self.unlisted_variable(env).is_none()
            && !self.scripts().is_open_ended;
        let entry = |step: &Step| RulePattern {
            pattern: step.program.real.clone(),
            arg_pattern: Some(self.args_digest(step)),
            source: None,
        };
        let work = |step: &Step| step.args.joined().len() + LOOKUP * self.scripts().files.len();
        let entries = steps.iter().take_while(|step| self.meter.spend(work(step))).map(entry);
        (is_fixed && !steps.is_empty()).then(|| entries.collect())
    }

    /// What an allow-always stores.
    pub fn entries_to_remember(&self) -> Option<Vec<AllowlistEntry>> {
        let marker =
            RulePattern { pattern: self.text_digest(MARKER), arg_pattern: None, source: None };
        let entry = |(RulePattern { pattern, arg_pattern, .. }, command_text)| AllowlistEntry {
            pattern,
            arg_pattern,
            command_text,
            source: Some(RuleSource::AllowAlways),
            last_used_at: Some(chela_host::clock::now_ms().into()),
            ..AllowlistEntry::default()
        };
        // The digest tells the owner nothing, so the entry also says what it stands for.
        let describe = |step: &Step| {
            let words = [&*step.program.path].into_iter().chain(step.args.iter()).map(shell_word);
            let line = Vec::from_iter(words).join(" ");
            Some(format!("{} in {}", excerpt(&line), shell_word(&step.cwd)))
        };
        let texts = self.understood().as_ref().ok()?.steps.iter().map(describe);
        Some(self.coverage()?.into_iter().zip(texts).chain([(marker, None)]).map(entry).collect())
    }

    fn text_digest(&self, prefix: &str) -> String {
        // No command holds a NUL.
        let input = if self.request.input.is_some() { "\0with input" } else { "" };
        format!("{prefix}{}", &sha256_hex(format!("{}{input}", self.request.text.trim()))[..16])
    }

    fn args_digest(&self, step: &Step) -> String {
        let mut plain = cwd_and_args_digest(&step.cwd, &step.args);
        // With its stdin empty, `sudo -s` does nothing, and may have been allowed for that.
        if self.request.input.is_some() {
            plain = cwd_and_args_digest(&plain, &Argv::from_iter(["with input"]));
        }
        let files = &self.scripts().files;
        if files.is_empty() && step.program.name() == file_name(&step.program.real) {
            return format!("{EXACT_ARGS}{plain}");
        }
        let files = files.iter().flat_map(|file| [&file.path, &file.sha256]);
        let covered = Argv::from_iter([&step.program.path].into_iter().chain(files));
        format!("{EXACT_ARGS_AND_FILES}{}", cwd_and_args_digest(&plain, &covered))
    }
}

fn unlisted(step: &Step, listing: Listing) -> Miss {
    let path = excerpt(&step.program.path);
    let is_narrowed = matches!(listing, Listing::WithOtherArguments);
    let how = if is_narrowed { " with these arguments" } else { "" };
    let is_powerful = [&step.program.path, &step.program.real]
        .into_iter()
        .any(|path| reach::is_powerful(file_name(path)));
    // Following the advice must allow no more than the owner seems to want.
    let args = if is_narrowed || is_powerful {
        format!(" --args {}", only(&step.args))
    } else {
        String::new()
    };
    Miss {
        why: format!("{path} is not on the allowlist{how}"),
        remedy: Some(format!("run `chela policy allow {}{args}` on the node", shell_word(&path))),
    }
}

/// The argument pattern for these arguments alone, if it is fit to be copied from a message.
fn only(args: &Argv) -> String {
    let text = args.joined();
    if text.len() > MAX_ADVISED_ARGS_BYTES || text.contains(|c| c == '`' || !matches!(c, ' '..='~'))
    {
        return "REGEX".into();
    }
    shell_word(&format!("^{}$", regex_lite::escape(text).replace("\\-", "-")))
}

pub(super) fn cwd_and_args_digest(cwd: &str, args: &Argv) -> String {
    let mut digest = Sha256::new();
    digest.update(format!("{}\0{cwd}\0{}\0", cwd.len(), args.len()));
    for arg in args.iter() {
        digest.update(format!("{}\0{arg}\0", arg.len()));
    }
    hex::encode(digest.finalize())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_is_the_one_that_openclaw_stores() {
        assert_eq!(
            cwd_and_args_digest("/usr", &Argv::from_iter(["-s"])),
            "8938219a0a65009fb953df615502433f05581f9a4c556eb009db40d1e8be57da"
        );
    }
}
