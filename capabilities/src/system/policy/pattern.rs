//! The patterns that rules are written in.

use std::path::Path;

use chela_process::lookup::NAMES_IGNORE_CASE;
use regex_lite::{Regex, RegexBuilder};

use crate::system::machine::{Machine, Program, file_name, is_bare_name, with_real_folder};

/// Matching takes time in proportion to this, times the length of the text.
const MAX_REGEX_BYTES: usize = 128 * 1024;
const MAX_ARGS_BYTES: usize = 64 * 1024;
const MAX_LINKS: usize = 8;

/// Whether an allowlist `pattern` names `program`.
///
/// A link can be made anywhere and called anything, and some programs act on the name that they
/// are called by. So a link's target counts only if the link is installed.
pub fn allows(pattern: &str, program: &Program, machine: &Machine) -> bool {
    let matches = |pattern: &str, text: &str| glob_matches(pattern, text, cfg!(windows));
    if pattern == "*" {
        return true;
    }
    if is_bare_name(pattern) {
        return program.from_search_path
            && spellings(program.name()).any(|name| matches(pattern, name));
    }
    let pattern = machine.expand_home(pattern);
    let by_target = || program.path == program.real || machine.is_installed(program);
    (matches(&pattern, &program.real) && by_target()) || is_exactly(&pattern, &program.path)
}

/// Whether a deny rule's `pattern` names any of a program's `aliases`.
pub fn denies(pattern: &str, aliases: &[String], machine: &Machine) -> bool {
    let matches = |pattern: &str, text: &str| glob_matches(pattern, text, NAMES_IGNORE_CASE);
    if is_bare_name(pattern) {
        return aliases
            .iter()
            .flat_map(|path| spellings(file_name(path)))
            .any(|name| matches(pattern, name));
    }
    let pattern = with_real_start(&machine.expand_home(pattern));
    aliases.iter().any(|path| matches(&pattern, path))
}

/// Every path on the way from `program` to the file itself.
pub fn aliases(program: &Program) -> impl Iterator<Item = String> {
    let follow = |link: &String| {
        let link = Path::new(link);
        with_real_folder(&link.parent()?.join(link.read_link().ok()?))
    };
    let links = std::iter::successors(Some(program.path.clone()), follow).take(MAX_LINKS);
    links.chain([program.real.clone()])
}

/// Whether `pattern` is a plain path to `path`, as /bin/ls is to /usr/bin/ls on most systems.
fn is_exactly(pattern: &str, path: &str) -> bool {
    file_name(pattern) == file_name(path)
        && Path::new(pattern).is_absolute()
        && with_real_folder(pattern.as_ref()).is_some_and(|real| real == path)
}

/// `pattern` with the links followed in the folders before its first wildcard.
fn with_real_start(pattern: &str) -> String {
    let plain = pattern.find(['*', '?']).unwrap_or(pattern.len());
    let folder_end = pattern[..plain].rfind(std::path::is_separator).filter(|&end| end > 0);
    let real = |end| {
        Some(chela_process::lookup::real_path(pattern[..end].as_ref()).ok()? + &pattern[end..])
    };
    folder_end.and_then(real).unwrap_or_else(|| pattern.into())
}

/// A name, and on Windows the name without its extension.
fn spellings(name: &str) -> impl Iterator<Item = &str> {
    let stem = name.rsplit_once('.').filter(|_| cfg!(windows)).map(|(stem, _)| stem);
    [name].into_iter().chain(stem)
}

/// OpenClaw's globs: `*` and `?` stop at a slash, `**` does not, and all else is itself.
pub fn glob_matches(pattern: &str, text: &str, ignore_case: bool) -> bool {
    let normal = |text: &str| {
        let text = if cfg!(windows) { text.replace('\\', "/") } else { text.to_owned() };
        if ignore_case { text.to_lowercase() } else { text }
    };
    let (pattern, text) = (normal(pattern), normal(text));
    let Some(plain) = pattern.find(['*', '?']) else { return pattern == text };
    if !text.starts_with(&pattern[..plain]) {
        return false;
    }
    let expression = regex_lite::escape(&pattern)
        .replace(r"\*\*", ".*")
        .replace(r"\*", "[^/]*")
        .replace(r"\?", "[^/]");
    regex(&format!("(?s)^{expression}$")).is_ok_and(|regex| regex.is_match(&text))
}

pub fn regex(expression: &str) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(expression).size_limit(MAX_REGEX_BYTES).build()
}

/// Whether an allowlist's `argPattern` accepts `args`. One that is not valid accepts nothing.
pub fn accepts_args(expression: &str, args: &[String]) -> bool {
    let text = match (expression.contains('\0'), args) {
        (false, _) => args.join(" "),
        (true, []) => "\0\0".into(),
        (true, _) => args.join("\0") + "\0",
    };
    text.len() <= MAX_ARGS_BYTES && regex(expression).is_ok_and(|regex| regex.is_match(&text))
}

/// Whether a pattern names no program in particular.
pub fn is_catch_all(pattern: &str) -> bool {
    pattern.contains('*') && pattern.trim().chars().all(|c| "*?/\\".contains(c))
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn globs_are_anchored_and_have_no_classes() {
        let cases = [
            ("/usr/*/ls", "/usr/bin/ls", true),
            ("/usr/*", "/usr/bin/ls", false),
            ("/usr/**", "/usr/bin/ls", true),
            ("/usr/bin/l?", "/usr/bin/ls", true),
            ("/usr?bin/ls", "/usr/bin/ls", false),
            ("/usr/bin/l?", "/usr/bin/lsof", false),
            ("/usr/bin/[a-z]*", "/usr/bin/ls", false),
            ("/a.b/*", "/axb/c", false),
            (r"/a\*", r"/a\b", true),
            ("/usr/bin/L*", "/usr/bin/ls", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(glob_matches(pattern, text, false), expected, "{pattern} {text}");
        }
    }

    #[test]
    fn argument_patterns_follow_openclaw() {
        let args = ["status", "a b"].map(String::from);
        assert!(accepts_args("^status( |$)", &args) && accepts_args("^status\0a b\0$", &args));
        assert!(!accepts_args("^status$", &args) && !accepts_args("(", &args));
    }
}
