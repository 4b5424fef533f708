//! The skills in the config folder: `skills/NAME/SKILL.md`, and the scripts beside it.

mod front_matter;
mod locator;
mod shelf;

use std::path::PathBuf;

use chela_host::Home;
pub(crate) use locator::resolve_cwd;
pub use shelf::{SKILL_FILE, Shelf, SkillFiles};

use crate::Finding;
use crate::exec_mode::ExecMode;

pub fn folder(home: &Home) -> PathBuf {
    home.config_dir().join("skills")
}

/// The skills whose folder or text is a link to somewhere else.
pub(crate) fn links(home: &Home) -> impl Iterator<Item = PathBuf> {
    let entries = folder(home).read_dir().into_iter().flatten().flatten();
    entries
        .flat_map(|entry| [entry.path(), entry.path().join("SKILL.md")])
        .filter(|it| it.is_symlink())
}

/// The skills' folder, for a sandbox that hides the rest of the config folder. A link that leads to
/// anything else of chela's uncovers nothing.
pub(crate) fn folder_for_commands(home: &Home) -> Option<PathBuf> {
    let (folder, own) = (folder(home), [home.config_dir(), home.state_dir()]);
    let real = folder.canonicalize().ok()?;
    let mut own = own.into_iter().filter_map(|folder| folder.canonicalize().ok());
    (!folder.is_symlink() || !own.any(|own| real.starts_with(own))).then_some(folder)
}

pub fn diagnose(mode: ExecMode, home: &Home) -> Vec<Finding> {
    const CHECK: &str = "skills";
    let Shelf { skills, faults } = SkillFiles::read(&folder(home)).to_shelf();
    let names = Vec::from_iter(skills.iter().map(|skill| &*skill.name)).join(", ");
    let summary = match (&*skills, mode) {
        ([], _) => Finding::off(CHECK, format!("none in {}", folder(home).display())),
        (_, ExecMode::Off) => Finding::warning(
            CHECK,
            format!("{names}: a gateway offers no skill of a node that runs no commands"),
            "set `exec` to \"locked\" or \"ask\"",
        ),
        _ => Finding::ok(CHECK, names),
    };
    let fix = "mend it; until then it is not published";
    let faults = faults.into_iter().map(|fault| Finding::warning(CHECK, fault, fix));
    [summary].into_iter().chain(faults).collect()
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn a_link_from_skills_to_chelas_own_files_is_not_shown_to_commands() {
        let root = tempfile::tempdir().unwrap();
        let home = Home::at(root.path().join("home"));
        for name in ["home/audit", "elsewhere"] {
            std::fs::create_dir_all(root.path().join(name)).unwrap();
        }
        for (target, is_shown) in [(".", false), ("audit", false), ("../elsewhere", true)] {
            std::os::unix::fs::symlink(target, folder(&home)).unwrap();
            assert_eq!(folder_for_commands(&home).is_some(), is_shown, "{target}");
            std::fs::remove_file(folder(&home)).unwrap();
        }
    }
}
