//! Data goes to stdout and all else to stderr. Pass text from others through `printable` first.

use std::io::{self, Write};

pub use chela_host::text::{printable, printable_json};

/// `println!` that does not panic when the reader has gone.
macro_rules! say {
    ($($format:tt)*) => { $crate::output::write_data(format_args!($($format)*)) };
}

/// `eprintln!` that does not panic when the reader has gone.
macro_rules! note {
    ($($format:tt)*) => { $crate::output::write_note(format_args!($($format)*)) };
}

pub fn write_data(line: std::fmt::Arguments) {
    let Err(error) = writeln!(io::stdout(), "{line}") else { return };
    if error.kind() == io::ErrorKind::BrokenPipe {
        // What a shell reports for a program that SIGPIPE ended, as in `chela audit | head`.
        std::process::exit(141);
    }
    note!("error: cannot write the output: {error}");
    std::process::exit(1);
}

pub fn write_note(line: std::fmt::Arguments) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn print_json(data: &impl serde::Serialize) -> anyhow::Result<()> {
    say!("{}", printable_json(&serde_json::to_string_pretty(data)?));
    Ok(())
}

/// Prints the fields that have a value, one a line, with the values aligned.
pub fn print_fields(fields: &[(&str, Option<String>)]) {
    let present = || fields.iter().filter_map(|(label, value)| Some((label, value.as_ref()?)));
    let width = present().map(|(label, _)| label.len()).max().unwrap_or(0);
    for (label, value) in present() {
        say!("{label:width$}  {}", printable(value));
    }
}

/// Prints an error and its causes. Its own line breaks stay, indented; no other control does.
pub fn report_error(error: &anyhow::Error) {
    let text = format!("{error:#}");
    let lines: Vec<_> = text.lines().map(printable).collect();
    note!("error: {}", lines.join("\n  "));
}
