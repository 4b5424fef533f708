//! The app bundle that a Mac's node runs from. macOS keeps privacy grants for an app's identifier
//! and signature, so the bundle gives them one owner, whichever way the program was installed.

mod build_id;
mod bundle;
mod keychain;
mod signer;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use bundle::Origin;
pub(crate) use bundle::{IDENTIFIER, executable, remove};
pub(crate) use keychain::{Keychain, SystemKeychain};
use serde::Serialize;
pub use signer::{Certificate, Signer};

use crate::error::Result;
use crate::undo::Undo;

/// What became of the app in an install or a restart.
#[derive(Debug)]
pub struct Packed {
    pub path: PathBuf,
    pub signer: Signer,
    pub grants: Grants,
    /// Why the user's certificate could not be used.
    pub passed_over: Option<String>,
}

/// What macOS still knows of the user's answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grants {
    /// There was no app before.
    None,
    Kept,
    /// They were given to another signature. System Settings may still show them as on.
    Lost,
}

/// An installed app, beside the program that it is a copy of.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AppState {
    pub path: PathBuf,
    pub signer: Signer,
    pub is_outdated: bool,
}

impl Packed {
    /// What the owner has to know or do.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = vec![format!("it runs from {}, {}", self.path.display(), self.signer)];
        notes.extend(self.passed_over.iter().map(|why| {
            format!(
                "warning: {why}; at the Mac's screen, with the keychain unlocked, install again"
            )
        }));
        if self.signer == Signer::AdHoc && self.passed_over.is_none() {
            notes.push(
                "so macOS forgets its grants at each upgrade; to keep them, make a code-signing certificate called chela in Keychain Access, and install again".into(),
            );
        }
        match self.grants {
            Grants::None => notes.push(
                "if macOS asks, allow it the local network; for the devices, run `chela doctor --ask`"
                    .into(),
            ),
            Grants::Kept => {}
            Grants::Lost => notes.push(format!(
                "warning: macOS takes it for a new app; run `tccutil reset All {IDENTIFIER}`, then `chela doctor --ask`"
            )),
        }
        notes
    }
}

impl AppState {
    /// `None` for an app that has gone.
    pub(crate) fn of(app: &Path, program: &Path) -> Result<Option<Self>> {
        let Some(origin) = Origin::of(app)? else { return Ok(None) };
        // The app goes on working without the original.
        let is_outdated = program.exists()
            && !is_inside(app, program)
            && bundle::digest(&bundle::read_program(program)?) != origin.program_sha256;
        Ok(Some(Self { path: app.into(), signer: origin.signer, is_outdated }))
    }
}

fn is_inside(app: &Path, program: &Path) -> bool {
    program.canonicalize().is_ok_and(|file| Some(file) == executable(app).canonicalize().ok())
}

/// Makes `app` a signed copy of `program`, unless it is one. `named` is the owner's choice of signer.
pub(crate) fn pack(
    program: &Path,
    app: &Path,
    named: Option<&str>,
    keychain: &dyn Keychain,
    undo: &mut Undo,
) -> Result<Packed> {
    let earlier = Origin::of(app)?;
    let content = bundle::read_program(program)?;
    let program_sha256 = match &earlier {
        // Signing has changed the copy, which is no upgrade.
        Some(earlier) if is_inside(app, program) => earlier.program_sha256.clone(),
        _ => bundle::digest(&content),
    };
    let old_signer = earlier.as_ref().map(|earlier| (&earlier.signer, earlier.was_named));
    let choice = signer::choose(named, old_signer, || keychain.certificates())?;
    let mut origin = Origin::new(program_sha256, choice.signer, choice.was_named);
    let is_current = |origin: &Origin| {
        earlier.as_ref() == Some(origin) && executable(app).exists() && keychain.verify(app).is_ok()
    };
    let packed =
        |signer, grants, passed_over| Packed { path: app.into(), signer, grants, passed_over };
    if is_current(&origin) {
        return Ok(packed(origin.signer, Grants::Kept, None));
    }

    undo.create_folders(app.parent().unwrap_or(app))?;
    let content = build_id::make_own(content);
    let make = |origin: &Origin| {
        let draft = bundle::Draft::write(app, &content, origin)?;
        keychain.sign(&draft.path(), &origin.signer)?;
        keychain.verify(&draft.path()).map(|()| draft)
    };
    let mut passed_over = None;
    let draft = match make(&origin) {
        // No grant rests on a certificate yet, and a locked keychain must not stop an install.
        Err(error) if choice.is_optional => {
            passed_over = Some(error.to_string());
            origin.signer = Signer::AdHoc;
            if is_current(&origin) {
                return Ok(packed(origin.signer, Grants::Kept, passed_over));
            }
            make(&origin)?
        }
        made => made?,
    };
    draft.put_in_place(app, undo)?;
    keychain.register(app);
    let grants = match earlier {
        None => Grants::None,
        Some(earlier) if earlier.signer.passes_grants_to(&origin.signer) => Grants::Kept,
        Some(_) => Grants::Lost,
    };
    Ok(packed(origin.signer, grants, passed_over))
}
