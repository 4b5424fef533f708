//! Tells the owner when an allowlist entry amounts to a shell.

use chela_protocol::commands::approvals::AllowlistEntry;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use super::{excerpt, pattern};
use crate::system::machine::{Machine, file_name};
use crate::system::shell::Kind;

/// Programs that take a command in an option, an operand or a file of their own.
const STARTERS: &str = "git hg svn find fd rg tar zip 7z sort split man less more vi vim nvim view ex ed nano emacs \
    awk gawk mawk nawk sed make gmake cmake ninja gcc cc g++ clang gdb go cargo rustc npm pnpm yarn pip pipx gem \
    mvn gradle ssh scp sftp rsync socat nc ncat nmap tcpdump tmux screen at crontab systemctl launchctl docker \
    podman kubectl apt apt-get dpkg dnf yum rpm pacman brew sqlite3 psql mysql openssl ip gh open xdg-open chela openclaw";
/// Programs that put chosen content into a chosen file, such as the policy or a shell's profile.
const WRITERS: &str =
    "tee cp mv ln install dd curl wget unzip cpio patch ffmpeg shuf uniq iconv xxd";
/// Programs that run what a file in their working folder says, whatever their arguments are.
const FOLDER_FOLLOWERS: &str = "git hg make gmake cmake ninja go cargo npm pnpm yarn mvn gradle";
/// Stand for their kind when a pattern has wildcards.
const WELL_KNOWN: &str = "sh bash dash zsh env xargs python python3 perl ruby node php";

pub fn warning(entry: &AllowlistEntry, machine: &Machine) -> Option<String> {
    power_warning(entry, machine).or_else(|| {
        let args = entry.arg_pattern.as_deref().filter(|args| is_half_anchored(args))?;
        Some(format!(
            "in `{}`, ^ and $ do not hold for every side of the |, so further arguments pass; put the sides in brackets, as in '^(a|b)$'",
            excerpt(args)
        ))
    })
}

/// Whether a pattern that looks whole, as `^a|b$` does, has an alternative that is not.
fn is_half_anchored(args: &str) -> bool {
    let (mut depth, mut is_escaped, mut is_in_class) = (0, false, false);
    let is_divider = |c: char| {
        let is_plain = std::mem::take(&mut is_escaped);
        match c {
            _ if is_plain => {}
            '\\' => is_escaped = true,
            '[' | ']' => is_in_class = c == '[',
            _ if is_in_class => {}
            '(' => depth += 1,
            ')' => depth -= 1,
            _ => return c == '|' && depth == 0,
        }
        false
    };
    let is_whole = |part: &str| part.starts_with('^') && part.ends_with('$');
    is_whole(args) && !args.split(is_divider).all(is_whole)
}

fn power_warning(entry: &AllowlistEntry, machine: &Machine) -> Option<String> {
    let program = entry.pattern.trim();
    let (name, power) = names(program, machine).into_iter().find_map(|name| {
        let power = power(&name)?;
        Some((name, power))
    })?;
    let opening = match entry.arg_pattern.as_deref() {
        None => "it takes any arguments",
        Some(args) => match opening(args, Kind::of(&name).runs_anything()) {
            Some(opening) => opening,
            None => return folder_warning(program, &name, args),
        },
    };
    Some(format!(
        "the allowlist entry `{}` amounts to a shell and allows everything, because {name} can {power}, and {opening}; give the whole argument list in --args, from ^ to $",
        excerpt(program)
    ))
}

/// Whether an entry for the program needs an argument pattern to be less than a shell.
pub fn is_powerful(name: &str) -> bool {
    power(name).is_some()
}

fn folder_warning(program: &str, name: &str, args: &str) -> Option<String> {
    let takes_folder = is_among("git make gmake ninja", name);
    let is_harmless = args == "^--version$" || (takes_folder && args.starts_with("^-C /"));
    let remedy = if takes_folder {
        "start the argument pattern with the folder, as in '^-C /srv/app '"
    } else {
        "allow a script of your own that changes to the folder first"
    };
    (is_among(FOLDER_FOLLOWERS, name) && !is_harmless).then(|| {
        format!(
            "the allowlist entry `{}` amounts to a shell for whoever can put a file on this machine, because the caller chooses the folder, and {name} runs what its files there say; {remedy}",
            excerpt(program)
        )
    })
}

fn is_among(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|known| known == name.trim_end_matches(".exe"))
}

/// The programs that `pattern` is known to cover.
fn names(pattern: &str, machine: &Machine) -> Vec<String> {
    let own = file_name(pattern);
    if !own.contains(['*', '?']) {
        let found = machine.resolve(&machine.expand_home(pattern), "/");
        let target = found.map(|program| file_name(&program.real).to_owned());
        // A multi-call program acts on the name that it is called by.
        let target = target.filter(|name| !["busybox", "toybox"].contains(&name.as_str()));
        return [own.to_owned()].into_iter().chain(target).collect();
    }
    let is_covered = |name: &&str| {
        pattern::glob_matches(own, name, false)
            && (own == pattern
                || machine
                    .resolve(name, "/")
                    .is_some_and(|found| pattern::allows(pattern, &found, machine)))
    };
    let known = [WELL_KNOWN, STARTERS, WRITERS].into_iter().flat_map(str::split_whitespace);
    known.filter(is_covered).map(String::from).collect()
}

fn power(name: &str) -> Option<&'static str> {
    if Kind::of(name).runs_anything() || is_among(STARTERS, name) {
        Some("run any other program")
    } else {
        is_among(WRITERS, name).then_some("write any file, the policy included")
    }
}

/// How an argument pattern leaves the choice to the caller, if it does. For a program that
/// `runs_operands`, a free path is as good as a free option.
fn opening(args: &str, runs_operands: bool) -> Option<&'static str> {
    let Ok(parsed) = regex_syntax::Parser::new().parse(args) else {
        // An expression that is not valid matches nothing.
        let is_valid = pattern::ArgsPattern::new(args).is_valid();
        return is_valid.then_some("the argument pattern is too intricate to be sure of");
    };
    if !is_anchored(&parsed, Look::Start) {
        Some("without ^ at its start, the argument pattern allows more arguments in front")
    } else if !is_anchored(&parsed, Look::End) {
        Some("without $ at its end, the argument pattern allows more arguments behind")
    } else {
        let free: &[&str] = if runs_operands { &["a ", "a/", "a="] } else { &["a -", "a-="] };
        free.iter().any(|characters| repeats(&parsed, characters)).then_some(
            "a wildcard in the argument pattern stands for arguments of the caller's choice",
        )
    }
}

fn is_anchored(expression: &Hir, at: Look) -> bool {
    match expression.kind() {
        HirKind::Look(look) => *look == at,
        HirKind::Capture(group) => is_anchored(&group.sub, at),
        HirKind::Alternation(choices) => choices.iter().all(|choice| is_anchored(choice, at)),
        HirKind::Concat(parts) => {
            let outer = if at == Look::Start { parts.first() } else { parts.last() };
            outer.is_some_and(|part| is_anchored(part, at))
        }
        _ => false,
    }
}

/// Whether some repeated part with a class of letters in it can match each of `characters`.
fn repeats(expression: &Hir, characters: &str) -> bool {
    let is_free = match expression.kind() {
        HirKind::Repetition(repeated) if repeated.max != Some(1) => {
            let parts = Vec::from_iter(descendants(&repeated.sub));
            let has =
                |c| parts.iter().any(|part| in_class(part, c) || (c != 'a' && in_literal(part, c)));
            characters.chars().all(has)
        }
        _ => false,
    };
    is_free || expression.kind().subs().iter().any(|part| repeats(part, characters))
}

fn descendants(expression: &Hir) -> impl Iterator<Item = &Hir> {
    let mut waiting = vec![expression];
    std::iter::from_fn(move || waiting.pop().inspect(|next| waiting.extend(next.kind().subs())))
}

fn in_class(part: &Hir, c: char) -> bool {
    matches!(part.kind(), HirKind::Class(Class::Unicode(class))
        if class.iter().any(|range| (range.start()..=range.end()).contains(&c)))
}

fn in_literal(part: &Hir, c: char) -> bool {
    matches!(part.kind(), HirKind::Literal(text) if text.0.contains(&(c as u8)))
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    fn warns(program: &str, args: Option<&str>) -> bool {
        let entry = AllowlistEntry {
            pattern: program.into(),
            arg_pattern: args.map(String::from),
            ..AllowlistEntry::default()
        };
        warning(&entry, &Machine::of_this_process()).is_some()
    }

    #[test]
    fn an_alternative_that_escapes_the_anchors_is_named() {
        assert!(warns("id", Some("^-u|-g$")));
        for sound in ["^(-u|-g)$", "^-u$|^-g$", r"^a\|b$", "^[|]$", "-u|-g"] {
            assert!(!warns("id", Some(sound)), "{sound}");
        }
    }

    #[test]
    fn a_program_that_starts_others_or_writes_files_is_named_however_it_is_spelt() {
        for program in ["sh", "/usr/bin/env", "python3.12", "git", "tee", "*", "**", "py*", "/**"] {
            assert!(warns(program, None), "{program}");
        }
        for program in ["uptime", "/usr/bin/uname", "/opt/own-tools/*", "lsb_*"] {
            assert!(!warns(program, None), "{program}");
        }
        let folder = tempfile::tempdir().unwrap();
        let link = folder.path().join("harmless");
        std::os::unix::fs::symlink("/bin/bash", &link).unwrap();
        assert!(warns(link.to_str().unwrap(), None));
    }

    #[test]
    fn an_argument_pattern_silences_it_only_if_it_fixes_the_arguments() {
        let open = [
            "^(status|log)( |$)",
            "status$",
            "^(?!.*--force)",
            "^status$|log",
            "^log .*$",
            r"^log( \S+)*$",
            r"^log \S+$",
        ];
        for args in open {
            assert!(warns("docker", Some(args)), "{args}");
        }
        for args in [
            "^status$",
            "^(status|diff)$",
            "^status$|^log$",
            r"^log -\d+$",
            "^show [a-f0-9]{7,40}$",
            "^log( --oneline| --stat)*$",
        ] {
            assert!(!warns("docker", Some(args)), "{args}");
        }
        assert!(warns("bash", Some("^[a-z/]+$")) && warns("sh", Some("^-c [a-z ]+$")));
        assert!(!warns("bash", Some(r"^/opt/backup\.sh$")));
    }

    #[test]
    fn a_program_that_obeys_its_folder_is_named_until_the_folder_is_fixed() {
        assert!(warns("git", Some("^status$")) && warns("npm", Some("^-C /srv/app test$")));
        assert!(warns("git", Some("^-C /srv/app status")) && warns("make", Some("^-C app$")));
        assert!(!warns("git", Some("^-C /srv/app status$")) && !warns("npm", Some("^--version$")));
    }
}
