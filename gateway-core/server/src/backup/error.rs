//! Why a backup was not taken, or not restored.

use std::io;
use std::path::PathBuf;

use chela_host::files::FileError;
use chela_host::settings::SettingsError;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    Cluster(#[from] crate::StartError),
    #[error("no gateway has run in {}; name the gateway's home with --home", .0.display())]
    NoGateway(PathBuf),
    #[error("cannot copy {}: {problem}; check the disk and its free space", path.display())]
    Database { path: PathBuf, problem: String },
    #[error("a backup holds at most {0}; move what is not the gateway's own out of its folder")]
    TooLarge(String),
    #[error("cannot write the backup: {0}")]
    Output(io::Error),
    #[error(
        "{} already holds a gateway's files; stop that gateway and move the folder away, or use \
         another --home",
        .0.display()
    )]
    NotEmpty(PathBuf),
    #[error("this is not a file that `chela gateway backup` made; nothing was changed")]
    NotABackup,
    #[error("the backup is damaged: {0}; nothing was changed, so try an earlier one")]
    Damaged(String),
    #[error(
        "{what} has format {found}, and this chela reads up to {known}; nothing was changed, so \
         upgrade chela"
    )]
    Newer { what: &'static str, found: u32, known: u32 },
}
