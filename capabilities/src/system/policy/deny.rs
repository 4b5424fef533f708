//! Applies the owner's deny rules.

use super::local::DenyRule;
use super::survey::Survey;
use super::{Refusal, excerpt, pattern, shell_word};
use crate::system::machine::{Machine, Program, file_name};
use crate::system::shell::Step;

const REASON: &str = "deny-rule";
/// Each word after a launcher may start a command, so the same arguments are searched many times.
const MAX_BYTES_SEARCHED: usize = 4 * 1024 * 1024;
/// What a search costs however short its text is.
const SEARCH_COST: usize = 1024;

/// `steps` are what an allowlist hit would run, which must not depend on the survey's reading.
pub fn check(
    rules: &[DenyRule],
    survey: &Survey,
    steps: &[Step],
    machine: &Machine,
) -> Result<(), Refusal> {
    if survey.is_partial {
        return Err(too_much());
    }
    let mut checker = Checker { rules, machine, budget: MAX_BYTES_SEARCHED };
    for seen in &survey.commands {
        let args = seen.sighting.args();
        let is_computed = || args.iter().any(|arg| arg.is_computed);
        checker.command(&seen.sighting.program().text, &seen.programs, args, is_computed)?;
    }
    steps.iter().try_for_each(|Step { program, args, .. }| {
        checker.command(&program.path, std::slice::from_ref(program), args, || false)
    })
}

struct Checker<'a> {
    rules: &'a [DenyRule],
    machine: &'a Machine,
    budget: usize,
}

impl Checker<'_> {
    fn command(
        &mut self,
        word: &str,
        programs: &[Program],
        args: &[impl AsRef<str>],
        has_computed_args: impl Fn() -> bool,
    ) -> Result<(), Refusal> {
        let aliases =
            Vec::from_iter(programs.iter().flat_map(pattern::aliases).chain([word.into()]));
        for rule in self.rules {
            // A login shell or `sudo` may find a name that the agent's own PATH lacks.
            let may_be_found = programs.is_empty() && word == file_name(&rule.program);
            if !may_be_found && !pattern::denies(&rule.program, &aliases, self.machine) {
                continue;
            }
            if rule.args.as_ref().map_or(Ok(true), |expression| self.search(expression, args))? {
                let reason = rule.reason.as_ref().map(|reason| format!(" ({reason})"));
                return Err(refusal(rule, word, &reason.unwrap_or_default()));
            }
            if has_computed_args() {
                let why =
                    ", since arguments that the shell computes cannot be checked; write them out";
                return Err(refusal(rule, word, why));
            }
        }
        Ok(())
    }

    fn search(&mut self, expression: &str, args: &[impl AsRef<str>]) -> Result<bool, Refusal> {
        let text = Vec::from_iter(args.iter().map(AsRef::as_ref)).join(" ");
        self.budget = self.budget.checked_sub(text.len() + SEARCH_COST).ok_or_else(too_much)?;
        // `(?s)`, so that a line break in an argument does not stop a `.*`.
        Ok(pattern::regex(&format!("(?s){expression}"))
            .ok()
            .is_none_or(|regex| regex.is_match(&text)))
    }
}

fn refusal(rule: &DenyRule, word: &str, why: &str) -> Refusal {
    let message = format!(
        "`{}` is refused by the deny rule `{rule}`{why}. No approval overrides it; the node's \
         owner can lift it with `chela policy remove --deny {}`",
        excerpt(word),
        shell_word(&rule.program),
    );
    Refusal::new(REASON, format!("deny {rule}"), message)
}

fn too_much() -> Refusal {
    let message = "the command is too long or too deeply nested to check against this node's deny \
                   rules; split it up";
    Refusal::new(REASON, "deny rules", message)
}
