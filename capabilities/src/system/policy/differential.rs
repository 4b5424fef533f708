//! Holds the shell analysis against real shells. `CHELA_SEED` and `CHELA_CASES` widen the search.

use std::collections::BTreeSet;
use std::fs;
use std::process::{Command, Stdio};

use chela_process::Job;
use fastrand::Rng;

use super::Verdict;
use super::tests::Bench;
use crate::system::ExecMode;

#[rustfmt::skip]
const PROGRAMS: &[&str] = &[
    "ok", "ok", "no", "'ok'", "o\\k", "\"n\"o", "~/bin/no", "timeout 9 ok", "nice -n 1 no",
    "env LANG=C ok", "TZ=UTC no", "true", "false", "bad", "./ok", "cd sub", "sh -c",
];
#[rustfmt::skip]
const ARGUMENTS: &[&str] = &[
    "a", "bad", "ok", "''", "'; bad'", "\"| bad\"", "\\;", "'$(bad)'", "\"\\$(bad)\"", "'`bad`'",
    "\"a'b\"", "'a\"b'", "'\n'", "a#b", "#", "{}", "é", "\"$\"", "'>f'", "\\>f", "2>&1", ">&2",
    ">/dev/null", "&>/dev/null", "<data", "<<<bad", "<<E\nbad\nE\n", "<<'E'\n$(bad)\nE\n",
    "<<-E\n\tbad\n\tE\n", "$(bad)", "`bad`", ">f", "*",
];
const JOINS: &[&str] = &[" | ", "|", " && ", "||", "; ", ";", "\n", " |\n", " \\\n; "];
#[rustfmt::skip]
const NOISE: &[&str] = &[
    "'", "\"", "\\", "\\\n", "\n", "\r", "\t", " ", "#", "$", "`", "(", ")", "{", "}", "&", ";", "|",
    "<", ">", "<<", "E", "\nE\n", "!", "=", "2", "-", "~", " bad ", ";bad", "\nbad\n", "\u{a0}", "\u{81}",
];

/// Mostly well-formed lines, with a few characters put in at random.
fn generate(random: &mut Rng) -> String {
    let pick = |random: &mut Rng, from: &[&'static str]| from[random.usize(..from.len())];
    let mut text = String::new();
    for command in 0..random.usize(1..4) {
        text += if command > 0 { pick(random, JOINS) } else { "" };
        text += pick(random, PROGRAMS);
        for _ in 0..random.usize(..4) {
            text = text + " " + pick(random, ARGUMENTS);
        }
    }
    for _ in 0..random.usize(..4) {
        text.insert_str(text.floor_char_boundary(random.usize(..=text.len())), pick(random, NOISE));
    }
    text
}

/// Runs `argv` as the job would be, and gives the programs that were started, with their arguments.
fn started(bench: &Bench, job: &Job, argv: &[&str]) -> Vec<String> {
    let listing = || {
        let folders = ["", "work", "work/sub"].map(|name| fs::read_dir(bench.path(name)).unwrap());
        let entries =
            folders.into_iter().flatten().flatten().filter(|entry| entry.file_name() != "log");
        BTreeSet::from_iter(entries.map(|entry| (entry.path(), entry.metadata().unwrap().len())))
    };
    fs::write(bench.path("log"), "").unwrap();
    let before = listing();
    let mut command = Command::new(argv[0]);
    command
        .args(&argv[1..])
        .current_dir(&job.cwd)
        .env_clear()
        .envs(&job.env)
        .env("HOME", &bench.root);
    command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{}: {error}", argv[0]));
    assert_eq!(listing(), before, "a file was written by {argv:?}");
    let log = String::from_utf8_lossy(&fs::read(bench.path("log")).unwrap()).into_owned();
    let mut starts = Vec::from_iter(log.split_terminator('\u{1e}').map(String::from));
    starts.sort();
    starts
}

#[test]
fn dash_and_bash_start_only_allowed_programs_and_write_no_file() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (seed, cases) = (number("CHELA_SEED", 1), number("CHELA_CASES", 400));
    let (bench, mut random) = (Bench::new(ExecMode::Locked), Rng::with_seed(seed));
    let (mut allowed, mut refused, mut starts_seen) = (0, 0, 0);
    while allowed < cases {
        let text = generate(&mut random);
        let Verdict::Allow(permit) = bench.decide(&bench.shell(&text)) else {
            refused += 1;
            assert!(refused < 100 * cases, "the policy allows next to nothing");
            continue;
        };
        allowed += 1;
        let job = permit.job();
        let rewritten = match &job.args[..] {
            [flag, script] if job.program == "/bin/sh" && flag == "-c" => script.clone(),
            args => Vec::from_iter(
                [&job.program]
                    .into_iter()
                    .chain(args)
                    .map(|word| crate::system::shell::quote(word)),
            )
            .join(" "),
        };
        let runs = [("dash", &text), ("bash", &text), ("dash", &rewritten), ("bash", &rewritten)];
        let starts = runs.map(|(shell, text)| started(&bench, job, &[shell, "-c", text]));
        for start in starts.iter().flatten() {
            let is_allowed = start.starts_with("bin/ok,") || start.starts_with("bin/no,");
            assert!(is_allowed, "seed {seed}: {text:?} started {start:?}");
            starts_seen += 1;
        }
        assert_eq!(starts[2], starts[3], "seed {seed}: the shells differ on {rewritten:?}");
    }
    assert!(starts_seen > cases && refused > cases / 2, "{starts_seen} starts, {refused} refusals");
}
