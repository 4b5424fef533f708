//! Turns "this tree but for that folder" into plain grants, which are all that Landlock has.

use std::path::{Path, PathBuf};

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grant {
    /// The path and all below it.
    Whole(PathBuf),
    /// Only the names below a folder that holds something hidden.
    Listing(PathBuf),
}

/// Where the `hidden` paths really are, with each link on the way to them: whoever could replace
/// such a link would choose what the agent finds there.
pub fn locate(hidden: &[PathBuf]) -> Vec<PathBuf> {
    let mut places = Vec::new();
    for path in hidden {
        places.extend(path.canonicalize().ok().or_else(|| real_location(path)));
        places.extend(path.ancestors().filter(|step| step.is_symlink()).filter_map(real_location));
    }
    places
}

/// `path` with the links among its parents resolved, whether or not it exists.
fn real_location(path: &Path) -> Option<PathBuf> {
    let parent = path.parent()?;
    Some(parent.canonicalize().ok().or_else(|| real_location(parent))?.join(path.file_name()?))
}

/// The grants that cover `path` and none of `hidden`. A path that does not exist needs none.
pub fn around(path: &Path, hidden: &[PathBuf]) -> Vec<Grant> {
    let mut grants = Vec::new();
    let mut pending = Vec::from_iter(path.canonicalize());
    while let Some(path) = pending.pop() {
        if hidden.iter().any(|secret| path.starts_with(secret)) {
            continue;
        }
        if !hidden.iter().any(|secret| secret.starts_with(&path)) {
            grants.push(Grant::Whole(path));
            continue;
        }
        let entries = path.read_dir().into_iter().flatten().flatten();
        pending.extend(entries.map(|entry| entry.path()).filter(|entry| !entry.is_symlink()));
        grants.push(Grant::Listing(path));
    }
    grants
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_hidden_folder_is_left_out_however_it_is_reached() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        for name in ["config/chela/keys", "config/other", "links", "work"] {
            fs::create_dir_all(root.join(name)).unwrap();
        }
        symlink(root.join("config/chela"), root.join("links/home")).unwrap();
        let hidden = locate(&[root.join("links/home"), root.join("config/not/yet")]);

        let mut grants = around(&root, &hidden);
        grants.sort();
        let whole = ["config/other", "work"].map(|name| Grant::Whole(root.join(name)));
        let listed = ["", "config", "links"].map(|name| Grant::Listing(root.join(name)));
        assert_eq!(grants, whole.into_iter().chain(listed).collect::<Vec<_>>());
        assert_eq!(around(&root.join("links/home/keys"), &hidden), []);
    }
}
