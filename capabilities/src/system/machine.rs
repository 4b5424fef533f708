//! The surroundings that commands are looked up and run in. No request can change them.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use chela_process::lookup::{self, SYSTEM_FOLDERS, real_path};

use super::environment;

#[derive(Debug, Clone)]
pub struct Machine {
    /// What every command inherits.
    pub env: BTreeMap<String, String>,
    pub user_home: Option<String>,
    search_path: Vec<PathBuf>,
}

/// A program that exists.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Program {
    /// What is started: the real folder, and the name as given, which some programs go by.
    pub path: String,
    /// `path` with its last link followed too.
    pub real: String,
    /// Whether a bare name found it.
    pub from_search_path: bool,
}

impl Program {
    pub fn name(&self) -> &str {
        file_name(&self.path)
    }

    /// Whether it came with the system, so that its name says what it is.
    pub fn is_system(&self) -> bool {
        SYSTEM_FOLDERS.iter().any(|folder| self.is_in(folder.as_ref()))
    }

    fn is_in(&self, folder: &Path) -> bool {
        let own = Path::new(&self.path).parent();
        own == Some(folder) || real_path(folder).is_ok_and(|real| own == Some(real.as_ref()))
    }
}

pub fn file_name(path: &str) -> &str {
    path.rsplit(std::path::is_separator).next().unwrap_or(path)
}

pub fn is_bare_name(word: &str) -> bool {
    !word.contains(|c| std::path::is_separator(c) || (cfg!(windows) && c == ':'))
}

impl Machine {
    pub fn of_this_process() -> Self {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        let user_home =
            std::env::home_dir().and_then(|home| home.into_os_string().into_string().ok());
        Self::new(std::env::vars_os().filter_map(text), user_home)
    }

    pub fn new(env: impl Iterator<Item = (String, String)>, user_home: Option<String>) -> Self {
        let mut env = environment::inherited(env);
        let key = env.keys().find(|name| cfg!(windows) && name.eq_ignore_ascii_case("PATH"));
        let key = key.cloned().unwrap_or_else(|| "PATH".into());
        // A relative entry would let the request's cwd choose the program.
        let entries = env.get(&key).into_iter().flat_map(std::env::split_paths);
        let mut search_path: Vec<_> = entries.filter(|folder| folder.is_absolute()).collect();
        if search_path.is_empty() {
            search_path = SYSTEM_FOLDERS.iter().map(PathBuf::from).collect();
        }
        let joined = std::env::join_paths(&search_path).unwrap_or_default();
        env.insert(key, joined.to_string_lossy().into_owned());
        Self { env, user_home, search_path }
    }

    /// The first program of this bare name on the search path.
    pub fn which(&self, name: &str) -> Option<PathBuf> {
        self.on_search_path(name).find_map(|path| lookup::executable(&path))
    }

    /// What [`Self::which`] gives, or `None` if finding that out could block the thread.
    pub fn which_at_once(&self, name: &str) -> Option<Option<PathBuf>> {
        for path in self.on_search_path(name) {
            if lookup::exists_in_cache(&path)?
                && let Some(program) = lookup::executable(&path)
            {
                return Some(Some(program));
            }
        }
        Some(None)
    }

    /// The program that `word` starts in `cwd`.
    pub fn resolve(&self, word: &str, cwd: &str) -> Option<Program> {
        let from_search_path = is_bare_name(word);
        let found = if from_search_path {
            self.which(word)?
        } else {
            lookup::executable(&Path::new(cwd).join(word))?
        };
        let path = with_real_folder(&found)?;
        let real = if found.is_symlink() { real_path(&found).ok()? } else { path.clone() };
        Some(Program { path, real, from_search_path })
    }

    /// Whether the owner or the system put `program` where it is, under the name that it has.
    pub fn is_installed(&self, program: &Program) -> bool {
        program.from_search_path || self.program_folders().any(|folder| program.is_in(folder))
    }

    /// Its path through each of the folders that it is installed in, spelt as they are.
    pub fn installed_as(&self, program: &Program) -> Vec<String> {
        let folders = self.program_folders().filter(|folder| program.is_in(folder));
        let paths =
            folders.map(|folder| folder.join(program.name()).to_string_lossy().into_owned());
        let mut paths = Vec::from_iter(paths);
        paths.extend((!paths.is_empty()).then(|| program.path.clone()));
        paths.sort();
        paths.dedup();
        paths
    }

    /// What `name` may mean to a shell that looks for a script.
    pub fn on_search_path(&self, name: &str) -> impl Iterator<Item = PathBuf> {
        self.search_path.iter().filter(|_| is_bare_name(name)).map(move |folder| folder.join(name))
    }

    fn program_folders(&self) -> impl Iterator<Item = &Path> {
        SYSTEM_FOLDERS.iter().map(Path::new).chain(self.search_path.iter().map(AsRef::as_ref))
    }

    /// Expands a leading `~`.
    pub fn expand_home(&self, path: &str) -> String {
        let rest = path.strip_prefix('~');
        let rest = rest.filter(|rest| rest.is_empty() || rest.starts_with(std::path::is_separator));
        match (rest, &self.user_home) {
            (Some(""), Some(home)) => home.clone(),
            (Some(rest), Some(home)) => format!("{}{rest}", home.trim_end_matches('/')),
            _ => path.to_owned(),
        }
    }
}

/// `path` with the links in its folder followed, and its own name kept.
pub fn with_real_folder(path: &Path) -> Option<String> {
    let folder = PathBuf::from(real_path(path.parent()?).ok()?);
    folder.join(path.file_name()?).into_os_string().into_string().ok()
}

/// The first two bytes of a program that is a script, with or without `#!`.
pub fn text_start(path: &str) -> Option<[u8; 2]> {
    let mut start = [0; 2];
    lookup::open_without_waiting(path.as_ref()).ok()?.read_exact(&mut start).ok()?;
    let is_text = start.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    (is_text && start != *b"MZ").then_some(start)
}

/// The real path of a folder that exists.
pub fn real_folder(path: &Path) -> std::io::Result<String> {
    let real = real_path(path)?;
    if Path::new(&real).is_dir() { Ok(real) } else { Err(std::io::ErrorKind::NotADirectory.into()) }
}
