//! Lists whatever looks like a command in a command line: in any syntax, behind launchers such as
//! `sudo`, and in text that is handed to another shell. It would rather list too much.

use std::rc::Rc;

use brush_parser::Token;

use super::word::Word;
use super::wrappers::{self, Wrapper};
use super::{Kind, tokens};
use crate::system::environment::is_valid_name;
use crate::system::machine::file_name;

const MAX_NESTING: usize = 8;
const MAX_SIGHTINGS: usize = 10_000;
/// Nested text is read again at each level, and this bounds the sum.
const MAX_BYTES_READ: usize = 1024 * 1024;

/// A command may follow these directly.
const KEYWORDS: [&str; 11] =
    ["!", "{", "}", "if", "then", "elif", "else", "while", "until", "do", "coproc"];

/// Something that may be a command.
#[derive(Debug, Clone, Default)]
pub struct Sighting {
    /// Shared by the commands that a launcher's arguments may hold.
    words: Rc<[Word]>,
    start: usize,
    pub input_files: Rc<[String]>,
    pub is_piped_into: bool,
    /// It is a shell with `-c`, whose text has been scanned too.
    pub has_inline_text: bool,
}

impl Sighting {
    pub fn program(&self) -> &Word {
        &self.words[self.start]
    }

    pub fn args(&self) -> &[Word] {
        &self.words[self.start + 1..]
    }

    /// The command that starts at the argument with this index.
    fn at_arg(&self, index: usize) -> Option<Self> {
        (index < self.args().len()).then(|| Self { start: self.start + 1 + index, ..self.clone() })
    }
}

#[derive(Debug, Default)]
pub struct Scan {
    pub sightings: Vec<Sighting>,
    /// A limit was reached, so there may be more.
    pub is_partial: bool,
}

pub fn scan(argv: &[String], home: Option<&str>) -> Scan {
    let mut scanner = Scanner { home, scan: Scan::default(), bytes_read: 0 };
    if !argv.is_empty() {
        let words = argv.iter().map(|arg| Word::plain(arg)).collect();
        scanner.command(Sighting { words, ..Sighting::default() }, 0, true);
    }
    scanner.scan
}

struct Scanner<'a> {
    home: Option<&'a str>,
    scan: Scan,
    bytes_read: usize,
}

/// The parts of the simple command that is being read.
#[derive(Default)]
struct Draft {
    words: Vec<Word>,
    input_files: Vec<String>,
    input_texts: Vec<String>,
    is_piped_into: bool,
}

impl Scanner<'_> {
    fn has_room(&mut self, depth: usize) -> bool {
        self.scan.is_partial |= depth > MAX_NESTING
            || self.scan.sightings.len() >= MAX_SIGHTINGS
            || self.bytes_read > MAX_BYTES_READ;
        !self.scan.is_partial
    }

    /// `follow_launchers` is off where an outer launcher has each later word tried already.
    fn command(&mut self, mut command: Sighting, depth: usize, follow_launchers: bool) {
        if !self.has_room(depth) {
            return;
        }
        let words = command.words.clone();
        let (name, args) = (file_name(&words[command.start].text), &words[command.start + 1..]);
        let kind = Kind::of(name);
        let flag = (kind == Kind::Shell).then(|| wrappers::command_flag(args)).flatten();
        command.has_inline_text = flag.is_some();
        self.scan.sightings.push(command.clone());
        let texts = || args.iter().map(|arg| arg.text.as_str());

        if let Some(flag) = flag {
            for text in texts().skip(flag + 1) {
                self.text(text, depth + 1, command.is_piped_into);
            }
        } else if name == "eval" && follow_launchers {
            self.text(&Vec::from_iter(texts()).join(" "), depth + 1, command.is_piped_into);
        } else if name.eq_ignore_ascii_case("cmd.exe") || name.eq_ignore_ascii_case("cmd") {
            let text = texts().skip_while(|arg| arg.starts_with('/')).collect::<Vec<_>>().join(" ");
            self.roughly(&text.replace('\\', "/").replace('^', ""), depth + 1);
        } else if !follow_launchers
            || (name == "command" && matches!(texts().next(), Some("-v" | "-V")))
        {
            // Nothing more is started.
        } else if let Some(start) =
            Wrapper::named(name).and_then(|wrapper| wrapper.command_start(args))
        {
            if let Some(wrapped) = command.at_arg(start) {
                self.command(wrapped, depth + 1, true);
            }
        } else if matches!(kind, Kind::Launcher | Kind::InputLauncher) {
            self.launched(&command, 0, depth + 1);
        } else if name == "find"
            && let Some(action) =
                texts().position(|arg| arg.starts_with("-exec") || arg.starts_with("-ok"))
        {
            self.launched(&command, action, depth + 1);
        }
    }

    /// Each launcher has its own options, so any argument may start the command, or be its text.
    fn launched(&mut self, launcher: &Sighting, first: usize, depth: usize) {
        for (index, arg) in launcher.args().iter().enumerate().skip(first) {
            let text = arg.text.as_str();
            let attached = text.strip_prefix("-S").or_else(|| {
                text.split_once('=').filter(|_| text.starts_with("--")).map(|(_, value)| value)
            });
            if attached.is_some() || text.contains([' ', '\t', '\n', ';', '|', '&']) {
                self.text(attached.unwrap_or(text), depth, launcher.is_piped_into);
            }
            if let Some(command) = launcher.at_arg(index).filter(|_| !text.starts_with('-')) {
                self.command(command, depth, false);
            }
        }
    }

    fn text(&mut self, text: &str, depth: usize, is_piped_into: bool) {
        self.bytes_read += text.len();
        if !self.has_room(depth) {
            return;
        }
        let Ok(tokens) = tokens::tokenize(text) else { return self.roughly(text, depth) };
        let mut draft = Draft { is_piped_into, ..Draft::default() };
        let mut hides_commands = false;
        let mut tokens = tokens.iter().peekable();
        while let Some(token) = tokens.next() {
            let mut next_word = || {
                tokens.next_if(|token| matches!(token, Token::Word(..))).map_or("", Token::to_str)
            };
            let mut read = |raw: &str| {
                let word = Word::read(raw, self.home);
                hides_commands |= word.is_computed && has_substitution(raw);
                word
            };
            match (token, token.to_str()) {
                (Token::Operator(..), "<") => draft.input_files.push(read(next_word()).text),
                (Token::Operator(..), "<<<") => draft.input_texts.push(read(next_word()).text),
                (Token::Operator(..), "<<" | "<<-") => {
                    let [tag, body, _] = [next_word(), next_word(), next_word()];
                    hides_commands |= !tag.contains(['\'', '"', '\\']) && has_substitution(body);
                    draft.input_texts.push(body.into());
                }
                (Token::Operator(..), operator) if operator.contains(['<', '>']) => {
                    read(next_word());
                }
                (Token::Operator(..), operator) => {
                    // The `$` of an unquoted `$(`.
                    if let Some(last) = draft.words.last_mut().filter(|_| operator == "(") {
                        last.is_computed |= last.text.ends_with('$');
                    }
                    let continues = draft.words.is_empty() && draft.is_piped_into;
                    let is_piped_into =
                        is_piped_into || continues || matches!(operator, "|" | "|&");
                    let next = Draft { is_piped_into, ..Draft::default() };
                    self.finish(std::mem::replace(&mut draft, next), depth);
                }
                (Token::Word(_, place), raw) => {
                    let word = read(raw);
                    // To a POSIX shell, a number of two digits is an argument.
                    let is_descriptor = raw.bytes().all(|byte| byte.is_ascii_digit())
                        && (raw.len() == 1 || draft.words.is_empty())
                        && tokens.peek().is_some_and(|next| {
                            next.to_str().starts_with(['<', '>'])
                                && next.location().start.index == place.end.index
                        });
                    let is_prefix = draft.words.is_empty() && precedes_command(raw);
                    if !is_descriptor && !is_prefix {
                        draft.words.push(word);
                    }
                }
            }
        }
        self.finish(draft, depth);
        if hides_commands {
            self.roughly(text, depth);
        }
    }

    fn finish(&mut self, draft: Draft, depth: usize) {
        let Draft { mut words, input_files, input_texts, is_piped_into } = draft;
        // `function NAME {` and `for NAME do` run straight into a command.
        while let [first, _, third, ..] = &words[..]
            && matches!((&*first.text, &*third.text), ("function", "{") | ("for" | "select", "do"))
        {
            words.drain(..3);
        }
        let Some(program) = words.first() else { return };
        let reads_commands = match Kind::of(file_name(&program.text)) {
            Kind::Launcher => {
                words.iter().any(|word| Kind::of(file_name(&word.text)) == Kind::Shell)
            }
            kind => kind == Kind::Shell,
        };
        let (words, input_files) = (words.into(), input_files.into());
        self.command(
            Sighting { words, input_files, is_piped_into, ..Sighting::default() },
            depth,
            true,
        );
        for text in input_texts.iter().filter(|_| reads_commands) {
            self.text(text, depth + 1, false);
        }
    }

    /// Splits at every operator, quoted or not: for text that cannot be tokenized, and for
    /// substitutions inside quotes.
    fn roughly(&mut self, text: &str, depth: usize) {
        self.bytes_read += text.len();
        let text = text.replace("\\\n", "").replace(['\'', '"', '\\'], "");
        for piece in text.split([';', '&', '|', '(', ')', '`', '\n']) {
            let parts = piece.split([' ', '\t', '<', '>']).filter(|part| !part.is_empty());
            let words = parts.skip_while(|part| precedes_command(part));
            let words = words.map(|part| Word::read(part, self.home)).collect();
            self.finish(Draft { words, ..Draft::default() }, depth);
        }
    }
}

/// Whether it has syntax that may hold a command, or that moves where a quote or a word ends.
fn has_substitution(raw: &str) -> bool {
    ["$(", "${", "$'", "`"].iter().any(|start| raw.contains(start))
}

fn precedes_command(raw: &str) -> bool {
    // Also bash's `NAME+=` and `NAME[0]=`.
    let name = raw.split_once('=').and_then(|(target, _)| target.split(['+', '[']).next());
    KEYWORDS.contains(&raw) || name.is_some_and(is_valid_name)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sees_rm(text: &str) -> bool {
        let scan = scan(&["/bin/sh", "-lc", text].map(String::from), None);
        let is_rm = |seen: &Sighting| {
            seen.program().text == "rm" && seen.args().first().is_some_and(|arg| arg.text == "-r")
        };
        scan.sightings.iter().any(is_rm)
    }

    #[test]
    fn a_command_is_seen_in_any_syntax() {
        let texts = [
            "a; rm -r x",
            "a | 'r'm \\-r x > f",
            "2>/dev/null X=1 rm -r x",
            "(rm -r x) &",
            "if a; then rm -r x; fi",
            "for f in a; do rm -r $f; done",
            "case a in a) rm -r x;; esac",
            "f() { rm -r x; }",
            "function f { rm -r x; }",
            "a $(rm -r x)",
            "a \"$(rm -r x)\"",
            "a `rm -r x`",
            "X=`rm -r x`",
            "a <(rm -r x)",
            "a > \"$(rm -r x)\"",
            "! time rm -r x",
            "sudo -u me nice rm -r x",
            "env -i rm -r x",
            "env -S'rm -r x'",
            "a | xargs -0 rm -r",
            "find . -exec rm -r {} +",
            "eval rm -r x",
            "bash -e -c 'sh -c \"rm -r x\"'",
            "su -c 'rm -r x'",
            "trap 'rm -r x' EXIT",
            "sh <<E\nrm -r x\nE",
            "a <<E\n$(rm -r x)\nE",
            "rm -r x\n'",
            "busybox rm -r x",
            "for x do rm -r x; done",
            "X+=1 rm -r x",
            "a ${x:- #}; rm -r x",
            r"a $'\''; rm -r x #'",
            "exec rm -r x",
            "r\\\nm -r x",
        ];
        for text in texts {
            assert!(sees_rm(text), "{text}");
        }
    }

    #[test]
    fn data_is_not_taken_for_a_command() {
        let texts = [
            "echo rm -r x",
            "echo 'a; rm -r x'",
            "echo '$(rm -r x)'",
            "timeout 5 echo rm -r x",
            "cat <<'E'\nrm -r x\nE",
            "a # rm -r x",
            "find rm -r",
            "command -v rm -r",
        ];
        for text in texts {
            assert!(!sees_rm(text), "{text}");
        }
    }

    #[test]
    fn a_limit_is_reported() {
        let argv = ["sh".into(), "-c".into(), "eval ".repeat(20) + "a"];
        assert!(scan(&argv, None).is_partial);
    }
}
