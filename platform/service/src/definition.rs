//! What a service runs, as whom and where, in terms that both service managers share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use chela_host::Home;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::{AppState, Role, Scope, app};

/// A unit or plist carries its own definition on a line with this mark, so that finding a
/// service's home takes one read and no second file can disagree with it.
const MARK: &str = "chela-service: ";
pub(crate) const VERSION: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    pub(crate) version: u32,
    pub role: Role,
    pub scope: Scope,
    pub program: PathBuf,
    /// On a Mac, the bundle whose copy of `program` is what runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) app: Option<PathBuf>,
    /// `None` stands for the user's usual folders.
    pub(crate) home: Option<PathBuf>,
    /// The gateway's options.
    pub args: Vec<String>,
    /// Set for a system service.
    pub user: Option<String>,
    pub groups: Vec<String>,
    #[serde(skip)]
    pub(crate) environment: BTreeMap<&'static str, String>,
}

impl Definition {
    pub fn home(&self) -> Result<Home> {
        Ok(self.home.as_ref().map_or_else(Home::of_user, |folder| Ok(Home::at(folder)))?)
    }

    /// The file that the service manager starts.
    pub fn executable(&self) -> PathBuf {
        self.app.as_deref().map_or_else(|| self.program.clone(), app::executable)
    }

    /// `None` for a service that has no app, or whose app has gone.
    pub fn app_state(&self) -> Result<Option<AppState>> {
        self.app.as_ref().map_or(Ok(None), |app| AppState::of(app, &self.program))
    }

    /// The program and its arguments. An app starts its own copy of the program.
    pub fn command(&self) -> Result<Vec<&str>> {
        let mut words = vec![text_of(&self.program)?, self.role.command()];
        if let Some(home) = &self.home {
            words.extend(["--home", text_of(home)?]);
        }
        words.extend(self.args.iter().map(String::as_str));
        Ok(words)
    }

    /// The line to put into a comment of the service's file.
    pub(crate) fn record(&self) -> Result<String> {
        let json = serde_json::to_string(self)
            .map_err(|_| Error::Unwritable(format!("{self:?}"), "a path is not UTF-8"))?;
        // An XML comment may not hold two hyphens in a row.
        Ok(format!("{MARK}{}", json.replace("--", r"\u002d\u002d")))
    }

    /// Reads back what `record` put into the file at `path`.
    pub(crate) fn from_file(path: &Path, text: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let json = text.lines().find_map(|line| line.trim_start_matches("# ").strip_prefix(MARK));
        let json = json.ok_or_else(|| Error::Foreign(path.into()))?;
        let damaged = |cause| Error::Damaged { path: path.into(), cause };
        match serde_json::from_str(json).map_err(damaged)? {
            Versioned { version: ..=VERSION } => serde_json::from_str(json).map_err(damaged),
            Versioned { version } => Err(Error::Newer { path: path.into(), version }),
        }
    }
}

pub(crate) fn text_of(path: &Path) -> Result<&str> {
    path.to_str().ok_or_else(|| Error::Unwritable(path.display().to_string(), "it is not UTF-8"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Choices, Kind};

    const VERSION_1: &str = include_str!("../fixtures/chela-gateway-v1.service");

    fn read(text: &str) -> Result<Definition> {
        Definition::from_file(Path::new("x.service"), text)
    }

    fn plan(choices: Choices, installed: Option<Definition>) -> Definition {
        Definition::plan(Kind::Systemd, Role::Gateway, Scope::System, choices, installed).unwrap()
    }

    #[test]
    fn a_version_1_unit_is_read() {
        let definition = read(VERSION_1).unwrap();
        let command = ["/usr/bin/chela", "gateway", "--home", "/srv/a b", "--port", "443"];
        assert_eq!(definition.command().unwrap(), command);
        assert_eq!(definition.user.as_deref(), Some("hub"));
    }

    #[test]
    fn newer_damaged_and_foreign_files_are_told_apart() {
        let newer = read(r#"# chela-service: {"version":2}"#).unwrap_err();
        assert!(newer.to_string().contains("newer chela (format 2)"), "{newer}");
        assert!(matches!(read(r#"# chela-service: {"version":1"#), Err(Error::Damaged { .. })));
        assert!(matches!(read("[Service]\nExecStart=/bin/chela run"), Err(Error::Foreign(_))));
    }

    #[test]
    fn both_kinds_of_file_give_their_definition_back() {
        let home = Some(r#"/a---b/--> "c" \ 100% $d & <e>"#.into());
        let planned = plan(Choices { home, args: vec!["--tls".into()], user: None }, None);
        for kind in [Kind::Systemd, Kind::Launchd] {
            let back = read(&kind.render(&planned).unwrap()).unwrap();
            assert_eq!(back.command().unwrap(), planned.command().unwrap());
        }
    }

    #[test]
    fn a_second_install_keeps_what_it_does_not_name() {
        let choices = Choices { user: Some("other".into()), ..Choices::default() };
        let planned = plan(choices, Some(read(VERSION_1).unwrap()));
        assert_eq!(planned.command().unwrap()[2..], ["--home", "/srv/a b", "--port", "443"]);
        assert_eq!(planned.user.as_deref(), Some("other"));
    }
}
