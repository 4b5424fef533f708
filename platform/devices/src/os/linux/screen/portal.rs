//! The desktop portal's screen cast, which is the only way in on GNOME and KDE under Wayland.

use std::collections::HashMap;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use chela_host::files::{self, FileLock};
use serde::{Deserialize, Serialize};
use zbus::Message;
use zbus::blocking::{Connection, Proxy};
use zbus::zvariant::{DynamicType, ObjectPath, OwnedFd, OwnedObjectPath, OwnedValue, Value};

use super::lock;
use super::pipewire::{Library, PipeWireScreen};
use crate::capture::modes::Purpose;
use crate::capture::nth_screen;
use crate::error::{Context, Fault, Result};
use crate::os::linux::session;
use crate::report;

const SERVICE: &str = "org.freedesktop.portal.Desktop";
const PATH: &str = "/org/freedesktop/portal/desktop";
const FAILED: &str = "the desktop portal failed";
/// How long the user has to answer the desktop's question.
pub(in crate::os::linux) const CONSENT_PATIENCE: Duration = Duration::from_secs(60);
/// How often the lock is looked at while an answer is awaited.
const LOCK_INTERVAL: Duration = Duration::from_secs(1);

pub(in crate::os::linux) const MONITORS: u32 = 1;
const EMBEDDED_POINTER: u32 = 2;
pub(in crate::os::linux) const UNTIL_REVOKED: u32 = 2;

pub(in crate::os::linux) type Options<'a> = HashMap<&'static str, Value<'a>>;
type Results = HashMap<String, OwnedValue>;

/// One of the portal's interfaces. A session lasts as long as the connection in it does.
pub(in crate::os::linux) struct Portal {
    pub proxy: Proxy<'static>,
    pub version: u32,
    /// What the user is asked to allow.
    purpose: &'static str,
}

/// A screen that the user shares.
pub(in crate::os::linux) struct Stream {
    pub node: u32,
    pub origin: Option<(i32, i32)>,
    pub size: Option<(i32, i32)>,
}

impl Portal {
    pub fn connect() -> Result<Self> {
        let cast = |bus| Self::on(&bus, "org.freedesktop.portal.ScreenCast", "screen sharing");
        session::bus().and_then(cast).context(
            "this desktop can be captured only through xdg-desktop-portal and the desktop's own \
             portal back end; install and start them",
        )
    }

    /// Another interface, which can share sessions with this one.
    pub fn sibling(&self, interface: &'static str, purpose: &'static str) -> zbus::Result<Self> {
        Self::on(self.proxy.connection(), interface, purpose)
    }

    fn on(bus: &Connection, interface: &'static str, purpose: &'static str) -> zbus::Result<Self> {
        let proxy = Proxy::new(bus, SERVICE, PATH, interface)?;
        Ok(Self { version: proxy.get_property("version")?, proxy, purpose })
    }

    pub(super) fn open(
        self,
        index: u32,
        purpose: Purpose,
        consent_file: &Path,
    ) -> Result<PipeWireScreen> {
        let library = Library::load()?;
        self.require_unlocked()?;
        report::expect_to_take(CONSENT_PATIENCE);
        let session = self.create_session()?;
        let Stream { node, origin, .. } = nth_screen(self.start(&session, consent_file)?, index)?;
        report::expect_to_take(Duration::ZERO);
        let remote: OwnedFd =
            self.proxy.call("OpenPipeWireRemote", &(&session, Options::new())).context(FAILED)?;
        let mut screen =
            PipeWireScreen::connect(library, remote.into(), node, purpose.fps(), self)?;
        screen.origin = origin;
        Ok(screen)
    }

    /// The portal forgets a restore token as soon as it is shown one, and gives the next only when
    /// the cast has started. A locked desktop starts none, so asking it would cost the consent.
    pub fn require_unlocked(&self) -> Result<()> {
        if lock::is_locked(self.proxy.connection()) {
            return Err(
                Fault::Unavailable.because("the screen is locked; unlock it, and try again")
            );
        }
        Ok(())
    }

    pub fn create_session(&self) -> Result<OwnedObjectPath> {
        let options = Options::from([("session_handle_token", "chela".into())]);
        let results = self.request("CreateSession", options, |options| (options,))?;
        // The specification has it as a string, and some portals send a path.
        let path = match results.get("session_handle").map(|handle| &**handle) {
            Some(Value::Str(path)) => path.as_str(),
            Some(Value::ObjectPath(path)) => path.as_str(),
            _ => "",
        };
        ObjectPath::try_from(path).map(Into::into).context(FAILED)
    }

    fn start(&self, session: &OwnedObjectPath, consent_file: &Path) -> Result<Vec<Stream>> {
        // A restore token works once, so two captures must not start from the same one.
        let _turn = FileLock::take(&consent_file.with_extension("lock"), CONSENT_PATIENCE)
            .context("another capture is waiting for consent")?;
        report::expect_to_take(CONSENT_PATIENCE);
        let mut options = Options::from([("types", MONITORS.into()), ("multiple", true.into())]);
        let pointer_modes: u32 = self.proxy.get_property("AvailableCursorModes").unwrap_or(0);
        if pointer_modes & EMBEDDED_POINTER != 0 {
            options.insert("cursor_mode", EMBEDDED_POINTER.into());
        }
        if self.version >= 4 {
            options.insert("persist_mode", UNTIL_REVOKED.into());
            options
                .extend(Consent::load(consent_file)?.map(|token| ("restore_token", token.into())));
        }
        // The wait for a turn may have been long.
        self.require_unlocked()?;
        if let Err(error) = self.request("SelectSources", options, |options| (session, options)) {
            // A token that the portal cannot read would otherwise fail every later capture too.
            let _ = std::fs::remove_file(consent_file);
            return Err(error);
        }
        let mut results =
            self.request("Start", Options::new(), |options| (session, "", options))?;
        if let Some(Ok(token)) = results.remove("restore_token").map(String::try_from) {
            Consent::save(consent_file, token)?;
        }
        streams(&mut results)
    }

    fn await_answer(
        &self,
        next: impl FnOnce() -> Option<Message> + Send + 'static,
    ) -> Result<Message> {
        let (sender, answer) = mpsc::sync_channel(1);
        std::thread::Builder::new()
            .spawn(move || next().map(|message| sender.send(message)))
            .context("cannot start a thread")?;
        let asked = Instant::now();
        while asked.elapsed() < CONSENT_PATIENCE {
            match answer.recv_timeout(LOCK_INTERVAL) {
                Ok(message) => return Ok(message),
                Err(RecvTimeoutError::Timeout) => self.require_unlocked()?,
                Err(RecvTimeoutError::Disconnected) => return Err("it went away").context(FAILED),
            }
        }
        Err(Fault::Refused.because(format!(
            "nobody answered the desktop's question about {}; try again, and allow it there",
            self.purpose
        )))
    }

    /// Calls a method whose answer comes later, as a signal from a path made of our name and token.
    pub fn request<'a, B: Serialize + DynamicType>(
        &self,
        method: &'static str,
        mut options: Options<'a>,
        arguments: impl FnOnce(Options<'a>) -> B,
    ) -> Result<Results> {
        let bus = self.proxy.connection();
        let name = bus.unique_name().map(|name| name.trim_start_matches(':').replace('.', "_"));
        let path = format!("{PATH}/request/{}/{method}", name.unwrap_or_default());
        let mut responses = Proxy::new(bus, SERVICE, path, "org.freedesktop.portal.Request")
            .and_then(|request| request.receive_signal("Response"))
            .context(FAILED)?;
        options.insert("handle_token", method.into());
        self.proxy.call_method(method, &arguments(options)).context(FAILED)?;
        let response = self.await_answer(move || responses.next())?;
        match response.body().deserialize::<(u32, Results)>().context(FAILED)? {
            (0, results) => Ok(results),
            (1, _) => Err(Fault::Refused.because(format!(
                "{} was declined on the desktop; try again, and allow it",
                self.purpose
            ))),
            _ => Err(Fault::Unavailable.because(format!("{FAILED} at {method}; see its log"))),
        }
    }
}

/// Takes the screens out of the results of `Start`.
pub(in crate::os::linux) fn streams(results: &mut Results) -> Result<Vec<Stream>> {
    let streams = results.remove("streams").ok_or("it shared no screen").context(FAILED)?;
    let streams = Vec::<(u32, Results)>::try_from(streams).context(FAILED)?;
    let described = streams.into_iter().map(|(node, mut about)| {
        let mut pair = |name| about.remove(name)?.try_into().ok();
        Stream { node, origin: pair("position"), size: pair("size") }
    });
    Ok(described.collect())
}

/// The stored proof that the user has agreed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::os::linux) struct Consent {
    version: u32,
    #[serde(default)]
    restore_token: String,
}

impl Consent {
    const VERSION: u32 = 1;

    /// A damaged file counts as none: the desktop then asks again, and the file is replaced.
    pub fn load(file: &Path) -> Result<Option<String>> {
        let stored =
            files::read_bounded(file, 64 * 1024).context("cannot use the stored consent")?;
        match stored.and_then(|json| serde_json::from_slice::<Self>(&json).ok()) {
            Some(consent) if consent.version > Self::VERSION => Err(Fault::Unavailable.because(
                format!("{} is from a newer chela; upgrade, or delete it", file.display()),
            )),
            consent => Ok(consent.map(|c| c.restore_token).filter(|token| !token.is_empty())),
        }
    }

    pub fn save(file: &Path, restore_token: String) -> Result<()> {
        const NOT_SAVED: &str = "cannot keep the user's consent";
        let json = serde_json::to_vec(&Self { version: Self::VERSION, restore_token });
        files::write_private(file, &json.context(NOT_SAVED)?).context(NOT_SAVED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_consent_is_read_back_and_a_newer_version_is_refused() {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/screen-consent-v1.json");
        let token = Consent::load(&fixture).unwrap().unwrap();
        assert_eq!(token, "3f1c1f0e-8a52-4f6b-9d3e-5b7a2c9e4d10");

        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("consent.json");
        assert_eq!(Consent::load(&file), Ok(None));
        Consent::save(&file, token.clone()).unwrap();
        assert_eq!(Consent::load(&file), Ok(Some(token)));
        std::fs::write(&file, "{").unwrap();
        assert_eq!(Consent::load(&file), Ok(None));
        std::fs::write(&file, r#"{"version":2}"#).unwrap();
        assert!(Consent::load(&file).unwrap_err().message.contains("newer chela"));
    }
}
