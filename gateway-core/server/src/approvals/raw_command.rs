//! Whether a command's text says what its argv does. Some nodes judge the text and run the argv.

use chela_protocol::commands::system::command_text;

const SHELLS: [&str; 10] =
    ["sh", "ash", "bash", "dash", "fish", "ksh", "zsh", "cmd", "powershell", "pwsh"];

/// Whether `text` is the display text of `argv`, or all that its shell is given to run.
pub fn describes(text: &str, argv: &[String]) -> bool {
    text == command_text(argv) || shell_payload(argv) == Some(text.trim())
}

fn shell_payload(argv: &[String]) -> Option<&str> {
    let [program, flags @ .., last_flag, payload] = argv else { return None };
    let name = program.rsplit(['/', '\\']).next()?.to_ascii_lowercase();
    let is_flag = |arg: &str| {
        arg.strip_prefix(['-', '/']).is_some_and(|it| it.bytes().all(|b| b.is_ascii_alphabetic()))
    };
    let takes_text = last_flag.ends_with('c') || last_flag.eq_ignore_ascii_case("-command");
    let is_plain = flags.iter().chain([last_flag]).all(|arg| is_flag(arg));
    (SHELLS.contains(&name.trim_end_matches(".exe")) && takes_text && is_plain)
        .then(|| payload.trim())
}
