//! The commands that a scan has seen, looked up on this machine.

use std::path::{Path, PathBuf};

use crate::system::machine::{Machine, Program, file_name, is_bare_name, real_folder};
use crate::system::shell::{self, Kind, Sighting};

const MAX_FOLDERS: usize = 32;

pub struct Survey {
    pub commands: Vec<Seen>,
    /// The cwd, and each folder that a `cd` may lead to.
    folders: Vec<String>,
    /// A limit was reached, so there may be more commands.
    pub is_partial: bool,
}

pub struct Seen {
    pub sighting: Sighting,
    /// What its first word starts, from each of the folders.
    pub programs: Vec<Program>,
}

impl Seen {
    /// By the name that it is called, or else by the name of the file itself.
    pub fn kind(&self) -> Kind {
        let real_names = self.programs.iter().map(|program| file_name(&program.real));
        // One file is every tool on a busybox system.
        let real_names = real_names.filter(|name| !matches!(*name, "busybox" | "toybox"));
        let names = [file_name(&self.sighting.program().text)].into_iter().chain(real_names);
        names.map(Kind::of).find(|&kind| kind != Kind::Other).unwrap_or(Kind::Other)
    }
}

impl Survey {
    pub fn take(argv: &[String], cwd: &str, machine: &Machine) -> Self {
        let scan = shell::scan(argv, machine.user_home.as_deref());
        let mut survey =
            Self { commands: Vec::new(), folders: vec![cwd.into()], is_partial: scan.is_partial };
        let mut knows_every_folder = true;
        for sighting in scan.sightings {
            let word = &sighting.program().text;
            let is_relative = !is_bare_name(word) && Path::new(word).is_relative();
            let needs_folder = is_relative || Kind::of(file_name(word)) != Kind::Other;
            survey.is_partial |= needs_folder && !knows_every_folder;
            if let Some(folder) = folder_entered(&sighting, machine) {
                knows_every_folder &= survey.enter(folder);
            }
            let folders =
                &survey.folders[..if is_bare_name(word) { 1 } else { survey.folders.len() }];
            let mut programs =
                Vec::from_iter(folders.iter().filter_map(|cwd| machine.resolve(word, cwd)));
            programs.dedup();
            survey.commands.push(Seen { sighting, programs });
        }
        survey
    }

    /// `false` means that there was no room for a folder.
    fn enter(&mut self, folder: &str) -> bool {
        let reached = self.places(folder).filter_map(|path| real_folder(&path).ok());
        for folder in Vec::from_iter(reached) {
            if !self.folders.contains(&folder) {
                self.folders.push(folder);
            }
        }
        let all_fit = self.folders.len() <= MAX_FOLDERS;
        self.folders.truncate(MAX_FOLDERS);
        all_fit
    }

    /// What `path` may mean, from each of the folders.
    pub fn places(&self, path: &str) -> impl Iterator<Item = PathBuf> {
        self.folders.iter().map(move |folder| Path::new(folder).join(path))
    }
}

fn folder_entered<'a>(command: &'a Sighting, machine: &'a Machine) -> Option<&'a str> {
    let mut args = command.args().iter().map(|arg| arg.text.as_str());
    match file_name(&command.program().text) {
        "cd" | "pushd" => args.next_back().or(machine.user_home.as_deref()),
        "env" | "make" | "gmake" => {
            let value =
                args.find_map(|arg| arg.strip_prefix("-C").or(arg.strip_prefix("--chdir")))?;
            if value.is_empty() { args.next() } else { Some(value.trim_start_matches('=')) }
        }
        _ => None,
    }
}
