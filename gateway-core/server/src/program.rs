//! A program that the settings name.

use std::path::{Path, PathBuf};

use serde::Deserialize;

/// A program and its arguments. No shell reads them.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "Written")]
pub struct Program {
    pub(crate) path: PathBuf,
    pub(crate) args: Vec<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a program, or a list of a program and its arguments")]
enum Written {
    Alone(String),
    WithArgs(Vec<String>),
}

impl TryFrom<Written> for Program {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let mut words = match written {
            Written::Alone(path) => vec![path].into_iter(),
            Written::WithArgs(words) => words.into_iter(),
        };
        let path = words.next().filter(|it| !it.is_empty()).ok_or("name a program to run")?;
        Ok(Self { path: path.into(), args: words.collect() })
    }
}

impl Program {
    /// A bare name is left to `PATH`.
    pub(crate) fn start_at(&mut self, folder: &Path) {
        if self.path.components().count() > 1 {
            self.path = folder.join(&self.path);
        }
    }
}
