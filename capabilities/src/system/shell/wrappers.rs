//! Programs that only start another program, with the options that keep it so.

use super::word::assignment;

/// The text of `sh -c TEXT`, when no option changes what the text means.
pub fn shell_text<T: AsRef<str>>(args: &[T]) -> Option<&str> {
    let (text, flags) = args.split_last()?;
    let flags = Vec::from_iter(flags.iter().map(AsRef::as_ref));
    let (last, others) = flags.split_last()?;
    let is_plain = matches!(*last, "-c" | "-lc" | "-cl")
        && others.iter().all(|flag| matches!(*flag, "-l" | "--login" | "--noprofile" | "--norc"));
    Some(text.as_ref()).filter(|text| is_plain && !text.starts_with(['-', '+']))
}

/// Where a shell's `-c` is, alone or among other letters. After a script's name it is the script's.
pub fn command_flag<T: AsRef<str>>(args: &[T]) -> Option<usize> {
    let mut is_value = false;
    for (at, arg) in args.iter().map(AsRef::as_ref).enumerate() {
        let Some(option) = arg.strip_prefix(['-', '+']) else {
            std::mem::take(&mut is_value).then_some(())?;
            continue;
        };
        if option.starts_with("-command") || (!option.starts_with('-') && option.contains('c')) {
            return Some(at);
        }
        is_value = matches!(option, "-rcfile" | "-init-file")
            || (!option.starts_with('-') && option.contains(['o', 'O']));
    }
    None
}

pub struct Wrapper {
    switches: &'static [&'static str],
    /// Options with a value, which may be attached or follow.
    options: &'static [&'static str],
    /// The arguments between the options and the command.
    operands: usize,
    takes_assignments: bool,
}

impl Wrapper {
    pub fn named(name: &str) -> Option<Self> {
        let plain = Self { switches: &[], options: &[], operands: 0, takes_assignments: false };
        Some(match name {
            "nohup" => plain,
            "env" => Self { takes_assignments: true, ..plain },
            "nice" => Self { options: &["-n", "--adjustment"], ..plain },
            "stdbuf" => {
                Self { options: &["-i", "-o", "-e", "--input", "--output", "--error"], ..plain }
            }
            "timeout" => Self {
                switches: &["-v", "--verbose", "--foreground", "--preserve-status"],
                options: &["-k", "-s", "--kill-after", "--signal"],
                operands: 1,
                ..plain
            },
            _ => return None,
        })
    }

    /// Where the wrapped command starts in `args`, or `None` at an option that is not known.
    pub fn command_start<T: AsRef<str>>(&self, args: &[T]) -> Option<usize> {
        let arg = |at: usize| args.get(at).map(AsRef::as_ref);
        let mut at = 0;
        while let Some(option) = arg(at).filter(|arg| arg.starts_with('-')) {
            let has_value = |known: &&str| {
                let value = option.strip_prefix(known);
                value.is_some_and(|value| !known.starts_with("--") || value.starts_with('='))
            };
            let is_old_niceness = self.options.contains(&"-n") && option[1..].parse::<u8>().is_ok();
            at += match option {
                _ if self.options.contains(&option) => 2,
                _ if self.options.iter().any(has_value) || is_old_niceness => 1,
                _ if self.switches.contains(&option) || option == "--" => 1,
                _ => return None,
            };
            if option == "--" {
                break;
            }
        }
        at += self.operands;
        while let Some(setting) = arg(at).filter(|arg| self.takes_assignments && arg.contains('='))
        {
            assignment(setting)?;
            at += 1;
        }
        (!arg(at).is_some_and(|command| command.starts_with('-'))).then_some(at.min(args.len()))
    }

    pub fn takes_assignments(&self) -> bool {
        self.takes_assignments
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wrapped(line: &str) -> Option<String> {
        let words = Vec::from_iter(line.split(' '));
        let start = Wrapper::named(words[0])?.command_start(&words[1..])?;
        Some(words[1 + start..].join(" "))
    }

    #[test]
    fn plain_options_are_stepped_over() {
        let lines = [
            "timeout 5 a -k",
            "timeout -k 1 -sKILL --signal=INT -v -- 5s a -k",
            "nice -n -5 a -k",
            "nice -10 a -k",
            "stdbuf -oL -e 0 a -k",
            "nohup a -k",
            "env A=1 B=2 a -k",
        ];
        for line in lines {
            assert_eq!(wrapped(line).as_deref(), Some("a -k"), "{line}");
        }
    }

    #[test]
    fn a_scripts_own_c_is_not_the_shells() {
        assert_eq!(command_flag(&["-eo", "pipefail", "-lc", "a"]), Some(2));
        assert_eq!(command_flag(&["-e", "deploy.sh", "-c", "prod"]), None);
    }

    #[test]
    fn any_other_option_is_not() {
        let lines = [
            "env -S a",
            "env -C / a",
            "env -i a",
            "env - a",
            "env a.b=1 a",
            "env A=1 -u a",
            "timeout --sig INT 5 a",
            "timeout 5 -k 1 a",
            "nice --adjustmentx a",
        ];
        for line in lines {
            assert_eq!(wrapped(line), None, "{line}");
        }
    }
}
