//! Finds every program that a command line starts, and writes the line out again with each
//! program's absolute path and each word quoted. That is what an allowlist hit runs.

use std::path::Path;

use chela_process::lookup::{POSIX_SHELL, real_path};

use super::syntax::{self, Chain, Join, Redirect, Simple};
use super::word::{assignment, quote};
use super::wrappers::{self, ShellOptions, Wrapper};
use super::{Kind, Unclear};
use crate::excerpt::excerpt;
use crate::system::argv::Argv;
use crate::system::environment::MAX_VARIABLES;
use crate::system::machine::{Machine, Program, real_folder, text_start};
use crate::system::meter::{LOOKUP, Meter};

const MAX_NESTING: usize = 8;
const MAX_COMMANDS: usize = 256;
/// Each level of `sh -c` can make a quote four times as long.
const MAX_SCRIPT_BYTES: usize = 120 * 1024;

/// These read the same text as the POSIX shell, as far as [`syntax`] goes.
const POSIX_SHELLS: [&str; 6] = ["sh", "ash", "bash", "dash", "ksh", "zsh"];
/// In shell text these need no rule, as in OpenClaw. The system's programs stand in for them,
/// because bash's own `test` can run commands.
const HARMLESS: [&str; 5] = ["true", "false", "pwd", "test", "["];
/// Words that a shell does not look up, even where a file has the name.
const SHELL_WORDS: &str = "! { } [[ ]] . alias bg break builtin case cd command continue coproc \
    declare do done elif else esac eval exec exit export fc fg fi for function getopts hash if in \
    jobs let local read readonly return select set shift source then time trap type typeset ulimit \
    umask unalias unset until wait while";

/// One program that needs a rule.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Step {
    pub program: Program,
    pub args: Argv,
    pub cwd: String,
    /// Whether it reads a pipe or a redirection.
    pub has_input: bool,
}

#[derive(Debug, Default)]
pub struct Understood {
    pub steps: Vec<Step>,
    /// The variables that the line itself sets.
    pub env: Vec<(String, String)>,
    /// Starts exactly the steps. Its first word is an absolute path.
    pub argv: Argv,
}

pub fn understand(
    argv: &Argv,
    cwd: &str,
    machine: &Machine,
    meter: &Meter,
) -> Result<Understood, Unclear> {
    let mut reader = Reader { machine, meter, found: Understood::default(), commands: 0 };
    let argv = reader.command(argv, &Place { cwd: cwd.into(), has_input: false, depth: 0 })?;
    Ok(Understood { argv, ..reader.found })
}

#[derive(Clone)]
struct Place {
    cwd: String,
    has_input: bool,
    depth: usize,
}

struct Reader<'a> {
    machine: &'a Machine,
    meter: &'a Meter,
    found: Understood,
    commands: usize,
}

impl Reader<'_> {
    fn command(&mut self, argv: &Argv, place: &Place) -> Result<Argv, Unclear> {
        self.commands += 1;
        let within_limits = place.depth <= MAX_NESTING
            && self.commands <= MAX_COMMANDS
            && self.meter.spend(LOOKUP + argv.joined().len());
        let word = argv.first().filter(|_| within_limits).ok_or_else(too_much)?;
        let args = &argv.skip(1);
        let not_found = || Unclear(format!("the program `{}` was not found", excerpt(word)));
        let program = self.machine.resolve(word, &place.cwd).ok_or_else(not_found)?;
        let name = program.name();
        let inner = Place { depth: place.depth + 1, ..place.clone() };

        if Kind::of(name) == Kind::Shell && ShellOptions::of(args).command_flag.is_some() {
            let is_known = POSIX_SHELLS.contains(&name) && self.machine.is_installed(&program);
            let unknown = || Unclear::uses("a shell, or shell options, that chela cannot follow");
            return self.script(
                wrappers::shell_text(args).filter(|_| is_known).ok_or_else(unknown)?,
                inner,
            );
        }
        if is_read_by_cmd(name) {
            return Err(Unclear::uses("cmd.exe, whose language chela does not read"));
        }
        if let Some(wrapper) = Wrapper::named(name).filter(|_| program.is_system()) {
            let unknown = || Unclear(format!("it gives `{name}` options that chela cannot follow"));
            let start = wrapper.command_start(args).ok_or_else(unknown)?;
            let (own, wrapped) = (args.take(start), args.skip(start));
            if wrapper.takes_assignments() {
                let settings = own.iter().filter_map(assignment).take(MAX_VARIABLES + 1);
                self.found.env.extend(settings.map(|(name, value)| (name.into(), value.into())));
                if self.found.env.len() > MAX_VARIABLES {
                    return Err(Unclear("it sets too many variables".into()));
                }
            }
            if !wrapped.is_empty() {
                let wrapped = self.command(&wrapped, &inner)?;
                // `env` would take such a path for a setting, and start the next word.
                if wrapped.first().is_some_and(|path| path.contains('=')) {
                    return Err(unknown());
                }
                return Ok([&*program.path]
                    .into_iter()
                    .chain(own.iter())
                    .chain(wrapped.iter())
                    .collect());
            }
        }
        let argv = argv.with_program(&program.path);
        let Place { cwd, has_input, .. } = place.clone();
        self.found.steps.push(Step { program, args: args.clone(), cwd, has_input });
        Ok(argv)
    }

    fn script(&mut self, text: &str, mut place: Place) -> Result<Argv, Unclear> {
        let shell = POSIX_SHELL.ok_or_else(|| Unclear::uses("a shell"))?;
        let chains = syntax::parse(text, self.machine.user_home.as_deref())?;
        if let [chain] = &chains[..]
            && let [(_, pipeline)] = &chain[..]
            && let [alone] = &pipeline[..]
            && alone.env.is_empty()
            && alone.redirects.is_empty()
            && alone.argv[0] != "cd"
        {
            let argv = self.shell_command(&alone.argv, &place)?;
            // Only a shell can start a script that has no `#!` line.
            if argv.first().and_then(text_start).is_none_or(|start| start == *b"#!") {
                return Ok(argv);
            }
            let line = Vec::from_iter(argv.iter().map(quote)).join(" ");
            return Ok(Argv::from_iter([shell, "-c", &line]));
        }
        let mut lines = Vec::new();
        for (index, chain) in chains.iter().enumerate() {
            lines.push(self.chain(chain, index + 1 == chains.len(), &mut place)?);
        }
        let script = Some(lines.join("\n")).filter(|script| script.len() <= MAX_SCRIPT_BYTES);
        Ok(Argv::from_iter([shell, "-c", &script.ok_or_else(too_much)?]))
    }

    /// One line of the script, with its here-documents after it.
    fn chain(
        &mut self,
        chain: &Chain,
        is_last: bool,
        place: &mut Place,
    ) -> Result<String, Unclear> {
        let (mut line, mut documents) = (String::new(), String::new());
        let has_no_or = chain.iter().all(|(join, _)| *join != Some(Join::Or));
        for (join, pipeline) in chain {
            if !self.meter.spend(LOOKUP * pipeline.len()) {
                return Err(too_much());
            }
            line.push_str(match join {
                None => "",
                Some(Join::And) => " && ",
                Some(Join::Or) => " || ",
            });
            if let [cd] = &pipeline[..]
                && cd.argv[0] == "cd"
            {
                // Whatever runs after the `cd` must be sure that it happened.
                let is_sure = join.is_none() || (is_last && has_no_or);
                place.cwd = destination(cd, &place.cwd).filter(|_| is_sure).ok_or_else(|| {
                    Unclear::uses("a `cd` that is conditional, or not to one folder that exists")
                })?;
                line.push_str(&format!("{{ cd {} || exit; }}", quote(&place.cwd)));
                continue;
            }
            for (index, simple) in pipeline.iter().enumerate() {
                line.push_str(if index == 0 { "" } else { " | " });
                let place = Place { has_input: place.has_input || index > 0, ..place.clone() };
                line.push_str(&self.simple(simple, place, &mut documents)?);
            }
        }
        Ok(line + &documents)
    }

    fn simple(
        &mut self,
        simple: &Simple,
        mut place: Place,
        documents: &mut String,
    ) -> Result<String, Unclear> {
        let mut redirects = Vec::new();
        for redirect in &simple.redirects {
            place.has_input |= matches!(redirect, Redirect::InputFile(_) | Redirect::InputText(_));
            redirects.push(match redirect {
                Redirect::Discard(output) => format!("{output}>/dev/null"),
                Redirect::Copy { output, to } => format!("{output}>&{to}"),
                Redirect::Close(output) => format!("{output}>&-"),
                Redirect::InputFile(file) => format!("<{}", quote(&input_file(file, &place.cwd)?)),
                Redirect::InputText(text) => {
                    let tag = end_tag(text)?;
                    documents.push_str(&format!("\n{text}{tag}"));
                    format!("<<'{tag}'")
                }
            });
        }
        self.found.env.extend(simple.env.iter().cloned());
        let settings = simple.env.iter().map(|(name, value)| format!("{name}={}", quote(value)));
        let argv = self.shell_command(&simple.argv, &place)?;
        Ok(Vec::from_iter(settings.chain(argv.iter().map(quote)).chain(redirects)).join(" "))
    }

    fn shell_command(&mut self, argv: &[String], place: &Place) -> Result<Argv, Unclear> {
        let name = if argv[0] == ":" { "true" } else { &argv[0] };
        if is_shell_word(name) {
            return Err(Unclear::uses(&format!("the shell's own `{name}`")));
        }
        let argv = Argv::from_iter(argv);
        let harmless = HARMLESS.contains(&name).then(|| self.machine.resolve(name, &place.cwd));
        match harmless.flatten().filter(Program::is_system) {
            Some(program) => Ok(argv.with_program(&program.path)),
            None => self.command(&argv, place),
        }
    }
}

pub fn is_shell_word(name: &str) -> bool {
    SHELL_WORDS.split(' ').any(|word| word == name)
}

fn too_much() -> Unclear {
    Unclear("it has too many commands, or nests them too deeply".into())
}

fn is_read_by_cmd(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    cfg!(windows) && (name == "cmd.exe" || name.ends_with(".bat") || name.ends_with(".cmd"))
}

fn destination(cd: &Simple, cwd: &str) -> Option<String> {
    let [_, folder] = &cd.argv[..] else { return None };
    let is_plain = cd.env.is_empty() && cd.redirects.is_empty() && !folder.starts_with('-');
    real_folder(&Path::new(cwd).join(folder)).ok().filter(|_| is_plain)
}

/// Only a file that exists: bash reads some other names as requests to open a connection.
fn input_file(file: &str, cwd: &str) -> Result<String, Unclear> {
    let real = real_path(&Path::new(cwd).join(file)).ok();
    real.filter(|real| real == "/dev/null" || Path::new(real).is_file())
        .ok_or_else(|| Unclear(format!("its input `{}` is not a file that exists", excerpt(file))))
}

/// A line that ends a here-document of `text`. No line of the text starts as it does, because dash
/// can lose a byte of a line that begins like the tag.
fn end_tag(text: &str) -> Result<String, Unclear> {
    // Shells use some control characters as marks of their own, and may drop them.
    let has_marks = text.contains(|c: char| c.is_control() && !"\n\t\r".contains(c));
    let is_lines = text.is_empty() || text.ends_with('\n');
    let is_free = |first: &char| !text.lines().any(|line| line.starts_with(*first));
    let first = ('A'..='Z').chain('a'..='z').find(is_free).filter(|_| is_lines && !has_marks);
    let tag = first.map(|first| format!("{first}_END"));
    tag.ok_or_else(|| Unclear::uses("a here-document that cannot be passed on unchanged"))
}
