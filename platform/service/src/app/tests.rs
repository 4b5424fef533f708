//! Real files, with a stand-in for the Mac's signing programs.

use std::cell::Cell;
use std::fs;

use super::*;
use crate::{Choices, Definition, Error, Kind, Role, Scope};

const DEVELOPMENT: &str = "Apple Development: Ann Lee (AB12CD34EF)";
const DEVELOPER_ID: &str = "Developer ID Application: Lee \"Labs\" (ZZ12CD34EF)";
const UNTRUSTED: &str = " (CSSMERR_TP_NOT_TRUSTED)";
const SEAL: &str = "Contents/_CodeSignature/CodeResources";

struct Mac {
    root: tempfile::TempDir,
    /// The digit of each identity's hash, its name, and its flaw.
    identities: Vec<(char, &'static str, &'static str)>,
    is_locked: bool,
    signings: Cell<u32>,
}

impl Keychain for Mac {
    fn certificates(&self) -> Result<Vec<Certificate>> {
        let lines = (1..).zip(&self.identities).map(|(number, (digit, name, flaw))| {
            format!("  {number}) {} \"{name}\"{flaw}\n", digit.to_string().repeat(40))
        });
        let (lines, count) = (lines.collect::<String>(), self.identities.len());
        let head = "\nPolicy: Code Signing\n  Matching identities";
        Ok(Certificate::all_in(&format!("{head}\n{lines}     {count} identities found\n")))
    }

    fn sign(&self, app: &Path, signer: &Signer) -> Result<()> {
        if self.is_locked && *signer != Signer::AdHoc {
            let said = "errSecInternalComponent".into();
            return Err(Error::Tool { command: "codesign".into(), said });
        }
        self.signings.set(self.signings.get() + 1);
        let signed = [fs::read(executable(app)).unwrap(), b" signed".into()].concat();
        fs::write(executable(app), signed).unwrap();
        chela_host::files::create_private_dir(app.join(SEAL).parent().unwrap())?;
        Ok(chela_host::files::write_private(&app.join(SEAL), signer.argument().as_bytes())?)
    }

    fn verify(&self, app: &Path) -> Result<()> {
        let is_whole = fs::read(executable(app)).unwrap().ends_with(b" signed");
        is_whole.then_some(()).ok_or(Error::Tool { command: "codesign".into(), said: "bad".into() })
    }

    fn register(&self, _: &Path) {}
}

impl Mac {
    fn with(identities: &[(char, &'static str, &'static str)]) -> Self {
        let (root, identities) = (tempfile::tempdir().unwrap(), identities.into());
        let mac = Self { root, identities, is_locked: false, signings: Cell::new(0) };
        mac.upgrade("one");
        mac
    }

    fn program(&self) -> PathBuf {
        self.root.path().join("chela")
    }

    fn app(&self) -> PathBuf {
        self.root.path().join("Applications/chela.app")
    }

    fn upgrade(&self, version: &str) {
        fs::write(self.program(), version).unwrap();
    }

    fn install(&self, named: Option<&str>) -> Result<Packed> {
        let mut undo = Undo::default();
        let packed = pack(&self.program(), &self.app(), named, self, &mut undo)?;
        undo.keep();
        Ok(packed)
    }

    /// The app's program, and the first character of its signer. Nothing may lie beside the app.
    fn installed(&self) -> (String, char) {
        assert_eq!(fs::read_dir(self.app().parent().unwrap()).unwrap().count(), 1);
        let read = |path| fs::read_to_string(path).unwrap();
        (read(executable(&self.app())), read(self.app().join(SEAL)).chars().next().unwrap())
    }

    fn definition(&self) -> Definition {
        let (kind, choices) = (Kind::Launchd, Choices::default());
        let mut definition =
            Definition::plan(kind, Role::Node, Scope::User, choices, None).unwrap();
        (definition.program, definition.app) = (self.program(), Some(self.app()));
        definition
    }
}

#[test]
fn the_signer_is_the_owners_own_then_apples_then_none() {
    let all = [
        ('1', "Somebody's VPN", ""),
        ('2', DEVELOPER_ID, " (CSSMERR_TP_CERT_EXPIRED)"),
        ('3', DEVELOPER_ID, UNTRUSTED),
        ('4', "Apple Distribution: Lee (ZZ12CD34EF)", ""),
        ('5', DEVELOPMENT, ""),
        ('6', DEVELOPER_ID, ""),
        ('7', "chela", UNTRUSTED),
    ];
    for (count, signer) in [(0, '-'), (4, '-'), (5, '5'), (6, '6'), (7, '7')] {
        let mac = Mac::with(&all[..count]);
        assert_eq!(mac.install(None).unwrap().grants, Grants::None);
        assert_eq!(mac.installed(), ("one signed".into(), signer));
    }
}

#[test]
fn grants_outlive_an_upgrade_and_a_renewal_though_a_better_certificate_has_come() {
    let mut mac = Mac::with(&[('5', DEVELOPMENT, "")]);
    mac.install(None).unwrap();
    mac.identities = vec![('6', DEVELOPER_ID, ""), ('8', DEVELOPMENT, "")];
    mac.upgrade("two");
    let packed = mac.install(None).unwrap();
    assert_eq!((packed.grants, mac.installed()), (Grants::Kept, ("two signed".into(), '8')));
    assert_eq!(packed.notes().len(), 1);
}

#[test]
fn without_a_certificate_an_upgrade_says_that_the_grants_are_lost() {
    let mac = Mac::with(&[]);
    mac.install(None).unwrap();
    assert_eq!((mac.install(None).unwrap().grants, mac.signings.get()), (Grants::Kept, 1));
    mac.upgrade("two");
    let notes = mac.install(None).unwrap().notes().join("\n");
    assert!(notes.contains("tccutil reset All org.chela.chela"), "{notes}");
    assert!(notes.contains("certificate called chela"), "{notes}");
}

#[test]
fn a_locked_keychain_is_passed_over_only_while_no_grant_rests_on_it() {
    let mut mac = Mac::with(&[('7', "chela", UNTRUSTED)]);
    mac.is_locked = true;
    assert!(mac.install(Some("chela")).is_err() && !mac.app().parent().unwrap().exists());
    let notes = mac.install(None).unwrap().notes().join("\n");
    assert!(notes.contains("errSecInternalComponent") && mac.installed().1 == '-', "{notes}");
    assert_eq!(mac.install(None).unwrap().grants, Grants::Kept);

    mac.is_locked = false;
    assert_eq!((mac.install(None).unwrap().grants, mac.installed().1), (Grants::Lost, '7'));
    mac.is_locked = true;
    mac.upgrade("two");
    assert!(mac.install(None).is_err());
    assert_eq!(mac.installed(), ("one signed".into(), '7'));
}

#[test]
fn a_named_signer_is_kept_and_one_that_has_gone_is_not_silently_replaced() {
    let mut mac = Mac::with(&[('a', "Work", ""), ('7', "chela", "")]);
    assert!(matches!(mac.install(Some("Wrok")), Err(Error::NoSuchSigner(_))));
    for (named, signer) in [("-", '-'), (&*"A".repeat(40), 'a'), ("Work", 'a')] {
        mac.install(Some(named)).unwrap();
        mac.upgrade(named);
        mac.install(None).unwrap();
        assert_eq!(mac.installed().1, signer);
    }
    mac.identities[0].0 = 'b';
    assert!(matches!(mac.install(None), Err(Error::SignerGone(_))));
    assert_eq!(mac.install(Some("Work")).unwrap().grants, Grants::Lost);
}

#[test]
fn an_install_that_fails_later_puts_the_earlier_app_back() {
    let mac = Mac::with(&[]);
    let fail = || pack(&mac.program(), &mac.app(), None, &mac, &mut Undo::default()).unwrap();
    fail();
    assert!(!mac.app().parent().unwrap().exists());
    mac.install(None).unwrap();
    mac.upgrade("two");
    fail();
    assert_eq!(mac.installed().0, "one signed");
}

#[test]
fn a_damaged_app_is_made_again_and_a_strangers_is_left_alone() {
    let mac = Mac::with(&[]);
    mac.install(None).unwrap();
    fs::write(executable(&mac.app()), "cut").unwrap();
    mac.install(None).unwrap();
    assert_eq!(mac.installed().0, "one signed");

    let origin = mac.app().join("Contents/Resources/origin.json");
    fs::write(&origin, r#"{"version":2}"#).unwrap();
    assert!(matches!(mac.install(None), Err(Error::Newer { version: 2, .. })));
    fs::remove_file(origin).unwrap();
    assert!(matches!(mac.install(None), Err(Error::Foreign(_))));
    bundle::remove(&mac.app()).unwrap();
    assert_eq!(mac.installed().0, "one signed");
}

#[test]
fn the_app_is_outdated_once_the_original_has_been_upgraded() {
    let mac = Mac::with(&[]);
    let is_outdated =
        |definition: &Definition| definition.app_state().unwrap().unwrap().is_outdated;
    let mut definition = mac.definition();
    assert!(definition.app_state().unwrap().is_none());
    mac.install(None).unwrap();
    assert!(!is_outdated(&definition));
    mac.upgrade("two");
    assert!(is_outdated(&definition));
    fs::remove_file(mac.program()).unwrap();
    assert!(!is_outdated(&definition));

    definition.program = executable(&mac.app());
    assert!(!is_outdated(&definition));
    pack(&definition.program, &mac.app(), None, &mac, &mut Undo::default()).unwrap();
    assert_eq!(mac.signings.get(), 1, "an install by the app's own program is no upgrade");
    bundle::remove(&mac.app()).unwrap();
    assert!(!mac.app().exists());
}

#[test]
fn a_version_1_origin_is_read() {
    let mac = Mac::with(&[('A', "chela", ""), ('0', "chela", "")]);
    mac.install(None).unwrap();
    let fixture = include_str!("../../fixtures/app-origin-v1.json");
    fs::write(mac.app().join("Contents/Resources/origin.json"), fixture).unwrap();
    assert_eq!((mac.install(None).unwrap().grants, mac.installed().1), (Grants::Kept, 'A'));
}

/// Python's plistlib prints `expression`, in which `p` is the plist.
#[cfg(unix)]
fn in_plist(plist: &str, expression: &str) -> String {
    let script =
        format!("import plistlib,sys; p=plistlib.loads(sys.argv[1].encode()); print({expression})");
    let mut python = std::process::Command::new("python3");
    crate::tool::run(python.args(["-c", &script, plist])).unwrap().trim().into()
}

#[cfg(unix)]
#[test]
fn the_job_starts_the_program_that_the_bundle_names_and_any_user_can_read_it() {
    use std::os::unix::fs::PermissionsExt;
    let mac = Mac::with(&[]);
    mac.install(None).unwrap();
    let info = fs::read_to_string(mac.app().join("Contents/Info.plist")).unwrap();
    let keys =
        "*(p['CFBundle' + k] for k in ['Identifier', 'Executable', 'PackageType', 'Version'])";
    let version = env!("CARGO_PKG_VERSION").split('-').next().unwrap();
    assert_eq!(in_plist(&info, keys), format!("{IDENTIFIER} chela APPL {version}"));

    let job = Kind::Launchd.render(&mac.definition()).unwrap();
    let started = in_plist(&job, "p['AssociatedBundleIdentifiers'], p['ProgramArguments'][0]");
    assert_eq!(started, format!("['{IDENTIFIER}'] {}/Contents/MacOS/chela", mac.app().display()));
    let back = Definition::from_file(Path::new("job"), &job).unwrap();
    assert_eq!((back.program, back.app), (mac.program(), Some(mac.app())));

    for file in [executable(&mac.app()), mac.app().join(SEAL)] {
        for path in file.ancestors().take_while(|path| path.starts_with(mac.app())) {
            let mode = path.metadata().unwrap().permissions().mode() & 0o777;
            assert_eq!(mode, if path.ends_with(SEAL) { 0o644 } else { 0o755 }, "{path:?}");
        }
    }
}
