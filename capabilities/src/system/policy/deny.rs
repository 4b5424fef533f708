//! Applies the owner's deny rules.

use super::local::DenyRule;
use super::survey::{Seen, Survey};
use super::{Refusal, excerpt, pattern};
use crate::system::machine::{Machine, file_name};

const REASON: &str = "deny-rule";

pub fn check(rules: &[DenyRule], survey: &Survey, machine: &Machine) -> Result<(), Refusal> {
    if survey.is_partial {
        let message = "the command is too long or too deeply nested to check against this node's \
                       deny rules; split it up";
        return Err(Refusal::new(REASON, "deny rules", message));
    }
    for seen in &survey.commands {
        let as_written = seen.sighting.program().text.clone();
        let aliases =
            Vec::from_iter(seen.programs.iter().flat_map(pattern::aliases).chain([as_written]));
        // A login shell or `sudo` may find a name that the agent's own PATH lacks.
        let unfound = Some(&seen.sighting.program().text).filter(|_| seen.programs.is_empty());
        let named = rules.iter().filter(|rule| {
            pattern::denies(&rule.program, &aliases, machine)
                || unfound.is_some_and(|word| word == file_name(&rule.program))
        });
        if let Some(refusal) = named.filter_map(|rule| by_arguments(rule, seen)).next() {
            return Err(refusal);
        }
    }
    Ok(())
}

fn by_arguments(rule: &DenyRule, seen: &Seen) -> Option<Refusal> {
    let args = seen.sighting.args();
    let matches = |expression: &String| {
        let text = Vec::from_iter(args.iter().map(|arg| arg.text.as_str())).join(" ");
        // `(?s)`, so that a line break in an argument does not stop a `.*`.
        pattern::regex(&format!("(?s){expression}")).ok().is_none_or(|regex| regex.is_match(&text))
    };
    let why = if rule.args.as_ref().is_none_or(matches) {
        rule.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default()
    } else if args.iter().any(|arg| arg.is_computed) {
        ", since arguments that the shell computes cannot be checked; write them out".into()
    } else {
        return None;
    };
    let message = format!(
        "`{}` is refused by the deny rule `{rule}`{why}. No approval overrides it; the node's \
         owner can lift it with `chela policy remove --deny {}`",
        excerpt(&seen.sighting.program().text),
        super::shell_word(&rule.program),
    );
    Some(Refusal::new(REASON, format!("deny {rule}"), message))
}
