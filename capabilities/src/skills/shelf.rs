//! Reads the skills' folder, and chooses what can be published.

use std::io::{self, Read};
use std::path::Path;

use chela_protocol::methods::{
    MAX_SKILL_BYTES, MAX_SKILL_LIST_BYTES, MAX_SKILLS, NodeSkill, kept_description,
};

use super::front_matter::{self, FrontMatter};
use crate::excerpt::excerpt;

pub const SKILL_FILE: &str = "SKILL.md";
/// Entries of the folder that are looked at. Their files take 16 MiB at the very most.
const MAX_ENTRIES: usize = 256;

/// The folder's SKILL.md files as they were at one look, which is cheap to take and to compare.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct SkillFiles {
    texts: Vec<(String, Result<String, String>)>,
    fault: Option<String>,
}

#[derive(Default)]
pub struct Shelf {
    pub skills: Vec<NodeSkill>,
    /// What is not published, and why.
    pub faults: Vec<String>,
}

impl SkillFiles {
    pub fn read(folder: &Path) -> Self {
        let entries = match folder.read_dir() {
            Ok(entries) => entries.flatten(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Self::default(),
            Err(error) => {
                let fault = format!("cannot read {}: {error}", folder.display());
                return Self { texts: Vec::new(), fault: Some(fault) };
            }
        };
        let names = entries.map(|entry| entry.file_name().to_string_lossy().into_owned());
        let mut names = Vec::from_iter(names.take(MAX_ENTRIES + 1));
        let fault = (names.len() > MAX_ENTRIES)
            .then(|| format!("skills/ has over {MAX_ENTRIES} entries, and the rest is not read"));
        names.retain(|name| !name.starts_with('.') && folder.join(name).is_dir());
        names.sort();
        let with_text = |name: String| {
            let text = read_text(&folder.join(&name).join(SKILL_FILE));
            (name, text)
        };
        Self { texts: names.into_iter().map(with_text).collect(), fault }
    }

    pub fn to_shelf(&self) -> Shelf {
        let mut shelf = Shelf { skills: Vec::new(), faults: Vec::from_iter(self.fault.clone()) };
        let mut bytes = 0;
        for (name, text) in &self.texts {
            let skill = text.clone().and_then(|text| describe(name, text)).and_then(|skill| {
                if shelf.skills.len() < MAX_SKILLS && bytes + skill.bytes() <= MAX_SKILL_LIST_BYTES
                {
                    return Ok(skill);
                }
                let most = MAX_SKILL_LIST_BYTES / 1024;
                Err(format!("a gateway takes {MAX_SKILLS} skills, of {most} KiB in all"))
            });
            match skill {
                Ok(skill) => {
                    bytes += skill.bytes();
                    shelf.skills.push(skill);
                }
                Err(why) => {
                    let (name, why) = (excerpt(name), excerpt(&why));
                    shelf.faults.push(format!("skills/{name}/{SKILL_FILE}: {why}"));
                }
            }
        }
        shelf
    }
}

fn read_text(path: &Path) -> Result<String, String> {
    let read = || {
        let file = chela_process::lookup::open_without_waiting(path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a plain file"));
        }
        let mut bytes = Vec::new();
        file.take(MAX_SKILL_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    let too_long = || {
        let most = MAX_SKILL_BYTES / 1024;
        format!("it is over {most} KiB; move some of it into a file beside it")
    };
    let bytes = read().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => "it is missing; the file must have just that name, in capitals, directly in the skill's folder".into(),
        _ => error.to_string(),
    })?;
    if bytes.len() > MAX_SKILL_BYTES {
        return Err(too_long());
    }
    let text = chela_host::text::decode(&bytes).map_err(|error| error.to_string())?;
    // UTF-16 can grow as it is decoded.
    if text.len() > MAX_SKILL_BYTES { Err(too_long()) } else { Ok(text) }
}

fn describe(folder_name: &str, content: String) -> Result<NodeSkill, String> {
    if !NodeSkill::is_valid_name(folder_name) {
        return Err(
            "its folder's name must be up to 64 lower-case letters, digits and inner hyphens"
                .into(),
        );
    }
    let FrontMatter { name, description } = front_matter::parse(&content)?;
    if name != folder_name {
        Err(format!("its name must be its folder's, and is {name:?}"))
    } else if description.is_empty() || kept_description(&description) != description {
        Err("its description must have 1 to 1024 characters".into())
    } else {
        Ok(NodeSkill { name, description, content })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shelf_of(count: usize, body_bytes: usize) -> Shelf {
        let folder = tempfile::tempdir().unwrap();
        for number in 0..count {
            let (skill, body) = (folder.path().join(format!("s{number}")), "x".repeat(body_bytes));
            std::fs::create_dir(&skill).unwrap();
            let text = format!("---\nname: s{number}\ndescription: d\n---\n{body}");
            std::fs::write(skill.join(SKILL_FILE), text).unwrap();
        }
        SkillFiles::read(folder.path()).to_shelf()
    }

    #[test]
    fn what_a_gateway_has_no_room_for_is_left_out_and_named() {
        for (count, body_bytes, kept) in [(65, 0, 64), (10, 60_000, 8), (1, MAX_SKILL_BYTES, 0)] {
            let Shelf { skills, faults } = shelf_of(count, body_bytes);
            assert_eq!((skills.len(), faults.len()), (kept, count - kept), "{faults:?}");
        }
    }
}
