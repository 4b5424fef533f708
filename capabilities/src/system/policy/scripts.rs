//! The files that a command takes its code from, so that an approval can cover their contents.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;

use chela_process::lookup::{change_stamp, open_without_waiting, real_path};

use super::files::sha256_hex;
use super::survey::{Seen, Survey};
use crate::system::machine::{Machine, Program, text_start};
use crate::system::shell::{Kind, Word};

/// Beyond this, in all, files are told apart by their change stamps.
const MAX_HASHED_BYTES: u64 = 16 * 1024 * 1024;
/// Beyond this, arguments are no longer looked up as files.
const MAX_LOOKUPS: usize = 20_000;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Script {
    pub path: String,
    pub sha256: String,
}

#[derive(Debug, Default)]
pub struct Scripts {
    pub files: Vec<Script>,
    /// The same command line could run other code next time, with all those files unchanged.
    pub is_open_ended: bool,
}

impl Scripts {
    /// Unless `may_read`, files are told apart by their change stamps.
    pub fn of(survey: &Survey, machine: &Machine, may_read: bool) -> Self {
        let mut finder = Finder { survey, paths: BTreeSet::new(), lookups: 0 };
        let mut is_open_ended = survey.is_partial;
        let mut reads_code_from_pipe = false;
        for seen in &survey.commands {
            let own = seen.programs.iter().filter(|program| is_replaceable(program, machine));
            finder.paths.extend(own.map(|program| program.real.clone()));
            let sighting = &seen.sighting;
            is_open_ended |= sighting.program().is_computed;
            match seen.kind() {
                Kind::Shell | Kind::Interpreter if !sighting.has_inline_text => {
                    let is_bound = script_operand(seen).is_some_and(|script| finder.add(script));
                    is_open_ended |= !is_bound;
                    // The files of `perl -ne CODE log` are data, which may change meanwhile.
                    if !is_bound && !finder.has_inline_code(seen) {
                        let runs_module = sighting.args().iter().any(|arg| arg.text == "-m");
                        reads_code_from_pipe |= sighting.is_piped_into && !runs_module;
                        finder.add_all(seen);
                    }
                }
                Kind::InputLauncher => is_open_ended = true,
                Kind::Launcher => {
                    // As in `uv run job.py`.
                    for script in sighting.args().iter().filter(is_named_like_code) {
                        finder.add(&script.text);
                    }
                    // `sudo -s` and `su` start a shell that no argument names.
                    is_open_ended |= sighting.is_piped_into
                        || !sighting.input_files.is_empty()
                        || sighting.args().iter().any(|arg| arg.is_computed);
                }
                Kind::ScriptReader => {
                    for script in files_after_f(sighting.args()) {
                        is_open_ended |= !finder.add(script);
                    }
                }
                _ => {}
            }
        }
        // As in `cat setup.sh | sh`.
        if reads_code_from_pipe {
            survey.commands.iter().for_each(|seen| finder.add_all(seen));
        }
        let mut budget = if may_read { MAX_HASHED_BYTES } else { 0 };
        let files = finder
            .paths
            .into_iter()
            .map(|path| Script { sha256: digest(&path, &mut budget), path });
        Self { files: files.collect(), is_open_ended }
    }
}

/// The values of `-f FILE`, `-nf FILE`, `-fFILE`, `--file FILE` and `--file=FILE`.
fn files_after_f(args: &[Word]) -> impl Iterator<Item = &str> {
    args.iter().enumerate().filter_map(|(at, arg)| {
        let option = arg.text.strip_prefix('-')?;
        let attached = match option.split_once('=').unwrap_or((option, "")) {
            ("-file" | "-makefile" | "-from-file", value) => value,
            _ => option.trim_start_matches(['n', 'r', 'E', 's', 'u', 'z']).strip_prefix('f')?,
        };
        if attached.is_empty() { args.get(at + 1).map(AsRef::as_ref) } else { Some(attached) }
    })
}

/// The first argument after options such as `-u` and `-eux`, which take no value and no code.
fn script_operand(seen: &Seen) -> Option<&str> {
    let letters = if seen.kind() == Kind::Shell { "euvx" } else { "uBOw" };
    let is_switch = |arg: &&str| {
        arg.strip_prefix('-')
            .is_some_and(|rest| !rest.is_empty() && rest.chars().all(|c| letters.contains(c)))
    };
    seen.sighting.args().iter().map(AsRef::as_ref).find(|arg| !is_switch(arg))
}

fn is_named_like_code(arg: &&Word) -> bool {
    let extension = arg.text.rsplit_once('.').map(|(_, extension)| extension);
    matches!(extension, Some("py" | "js" | "mjs" | "cjs" | "ts" | "rb" | "pl" | "sh"))
}

struct Finder<'a> {
    survey: &'a Survey,
    paths: BTreeSet<String>,
    lookups: usize,
}

impl Finder<'_> {
    /// Adds the files that `word` may name, and says whether there is one.
    fn add(&mut self, word: &str) -> bool {
        self.lookups += 1;
        if word.starts_with('-') || self.lookups > MAX_LOOKUPS {
            return false;
        }
        // These lead somewhere else for the agent than for the command.
        let is_per_process = |path: &Path| {
            path.starts_with("/dev") && !path.starts_with("/dev/shm") || path.starts_with("/proc")
        };
        let files = self.survey.places(word).filter(|path| path.is_file() && !is_per_process(path));
        let found = Vec::from_iter(files.filter_map(|path| real_path(&path).ok()));
        self.paths.extend(found.iter().cloned());
        !found.is_empty()
    }

    /// Whether an interpreter's options end in one like `-c` or `-ne`, with code after it.
    fn has_inline_code(&mut self, seen: &Seen) -> bool {
        let args = seen.sighting.args();
        let options = args.iter().take_while(|arg| arg.text.starts_with('-')).count();
        let takes_code = |option: &str| {
            option == "--eval" || (option.len() <= 5 && option.ends_with(['c', 'e', 'E']))
        };
        seen.kind() == Kind::Interpreter
            && args[..options].last().is_some_and(|option| takes_code(&option.text))
            && args.get(options).is_some_and(|code| !self.add(&code.text))
    }

    /// Each interpreter has its own options, so any argument may be the script.
    fn add_all(&mut self, seen: &Seen) {
        let args = seen.sighting.args().iter().map(|arg| arg.text.as_str());
        for word in args
            .chain(seen.sighting.input_files.iter().map(String::as_str))
            .take(MAX_LOOKUPS - self.lookups.min(MAX_LOOKUPS))
        {
            let attached = word.split_once('=').filter(|_| word.starts_with('-'));
            self.add(attached.map_or(word, |(_, value)| value));
        }
    }
}

/// Any script but the system's own, and any program outside the search path.
fn is_replaceable(program: &Program, machine: &Machine) -> bool {
    !program.is_system() && (!machine.is_installed(program) || text_start(&program.real).is_some())
}

fn digest(path: &str, budget: &mut u64) -> String {
    let Ok(facts) = Path::new(path).metadata() else { return sha256_hex("gone") };
    let mut read = || {
        *budget = budget.checked_sub(facts.len())?;
        let mut content = Vec::new();
        open_without_waiting(path.as_ref())
            .ok()?
            .take(facts.len())
            .read_to_end(&mut content)
            .ok()?;
        Some(content)
    };
    sha256_hex(read().unwrap_or_else(|| change_stamp(&facts).into_bytes()))
}
