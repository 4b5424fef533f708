//! The desktop portal's remote control, which is the only way in on GNOME and KDE under Wayland.

use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;
use xkeysym::Keysym;
use zbus::blocking::{Proxy, fdo};
use zbus::zvariant::{DynamicType, OwnedObjectPath};

use super::portal_layout::Layouts;
use crate::error::{Context, Fault, Result};
use crate::input::controls::{Controls, Screen};
use crate::input::{Button, Direction, InputError, Key, Place};
use crate::job::Desktop;
use crate::os::linux::screen::portal::{self, Consent, Options, Portal};
use crate::os::linux::screen::wayland_socket;
use crate::report;

const KEYBOARD_AND_POINTER: u32 = 1 | 2;
const LOST: &str = "remote control has ended on the desktop";
const MAY_DROP: &str = "the desktop drops keys that its active keyboard layout lacks, and does not \
                        say which layout that is; check what has arrived";
/// Lets the desktop's dialog close, and programs learn of a first mouse or keyboard.
const SETTLE: Duration = Duration::from_millis(300);

pub(super) fn check(cast: &Portal) -> Result<()> {
    remote_control(cast).map(drop)
}

fn remote_control(cast: &Portal) -> Result<Portal> {
    let remote = cast.sibling("org.freedesktop.portal.RemoteDesktop", "remote control").ok();
    remote.filter(|remote| remote.version > 0).ok_or_else(|| {
        Fault::Unavailable.because(
            "this desktop's portal has no remote control; install the portal back end of GNOME \
             or KDE, or on wlroots take `backend` out of [screen] in the config",
        )
    })
}

pub(super) struct PortalControls {
    remote: Proxy<'static>,
    session: OwnedObjectPath,
    screens: Vec<Screen>,
    wayland: Option<PathBuf>,
    layouts: Option<Layouts>,
    is_gnome: bool,
    /// Where on the desktop the pointer was last put, and whether a button has been down since.
    pointer: Option<(f64, f64)>,
    is_dragging: bool,
}

impl PortalControls {
    pub fn open(cast: &Portal, desktop: &Desktop) -> Result<Self> {
        let remote = remote_control(cast)?;
        remote.require_unlocked()?;
        report::expect_to_take(portal::CONSENT_PATIENCE);
        let session = remote.create_session()?;
        let consent_file = desktop.consent_file.with_file_name("input-consent.json");
        let mut devices = Options::from([("types", KEYBOARD_AND_POINTER.into())]);
        if remote.version >= 2 {
            devices.insert("persist_mode", portal::UNTIL_REVOKED.into());
            devices
                .extend(Consent::load(&consent_file)?.map(|token| ("restore_token", token.into())));
            // A token works once, and one that the portal cannot read would fail every later try.
            let _ = std::fs::remove_file(&consent_file);
        }
        remote.request("SelectDevices", devices, |options| (&session, options))?;
        // A position can be given only on a screen that is shared in the same session.
        let sources =
            Options::from([("types", portal::MONITORS.into()), ("multiple", true.into())]);
        cast.request("SelectSources", sources, |options| (&session, options))?;
        let mut results =
            remote.request("Start", Options::new(), |options| (&session, "", options))?;
        report::expect_to_take(Duration::ZERO);

        let granted = results.remove("devices").and_then(|it| u32::try_from(it).ok()).unwrap_or(0);
        if granted & KEYBOARD_AND_POINTER != KEYBOARD_AND_POINTER {
            let why = "the desktop shared its screen, but not its mouse and keyboard; try again, \
                       and allow remote interaction there";
            return Err(Fault::Refused.because(why));
        }
        if let Some(Ok(token)) = results.remove("restore_token").map(String::try_from) {
            Consent::save(&consent_file, token)?;
        }
        let screens = portal::streams(&mut results)?.into_iter().map(|stream| {
            let (width, height) = stream.size.unwrap_or_default();
            let size = (width.unsigned_abs(), height.unsigned_abs());
            Screen {
                id: stream.node,
                origin: stream.origin.unwrap_or_default(),
                size,
                pixels: None,
            }
        });
        let mut controls = Self {
            remote: remote.proxy,
            session,
            screens: screens.collect(),
            wayland: wayland_socket(desktop),
            layouts: None,
            is_gnome: false,
            pointer: None,
            is_dragging: false,
        };
        controls.is_gnome = controls.is_on_the_bus("org.gnome.Mutter.RemoteDesktop");
        // GNOME makes each device at its first event.
        controls.move_by((0.0, 0.0))?;
        controls.send_keysym(Keysym::Shift_L, false)?;
        std::thread::sleep(SETTLE);
        Ok(controls)
    }

    fn is_on_the_bus(&self, name: &'static str) -> bool {
        let ask = || {
            fdo::DBusProxy::new(self.remote.connection())
                .ok()?
                .name_has_owner(name.try_into().ok()?)
                .ok()
        };
        ask().unwrap_or(false)
    }

    fn call(&self, method: &'static str, body: &(impl Serialize + DynamicType)) -> Result<()> {
        self.remote.call_method(method, body).map(drop).context(LOST)
    }

    fn send_keysym(&self, keysym: Keysym, is_down: bool) -> Result<()> {
        let keysym = keysym.raw().cast_signed();
        self.call(
            "NotifyKeyboardKeysym",
            &(&self.session, Options::new(), keysym, u32::from(is_down)),
        )
    }

    fn move_by(&self, (x, y): (f64, f64)) -> Result<()> {
        self.call("NotifyPointerMotion", &(&self.session, Options::new(), x, y))
    }

    fn keysym(&self, key: Key) -> Keysym {
        self.layouts.as_ref().and_then(|layouts| layouts.find(key)).unwrap_or(key.keysym())
    }
}

impl Controls for PortalControls {
    fn screens(&mut self) -> Result<Vec<Screen>> {
        Ok(self.screens.clone())
    }

    /// GNOME's Ctrl+Shift+U is no way round the layout: IBus garbles it at this speed.
    fn prepare(&mut self, pressed: &[Key], typed: &[Key]) -> Result<Option<String>, InputError> {
        self.layouts = self.wayland.as_deref().and_then(Layouts::read);
        let Some(layouts) = &self.layouts else { return Ok(Some(MAY_DROP.into())) };
        let mut warning = None;
        for (number, &key) in (1..).zip(pressed.iter().chain(typed)) {
            if layouts.find(key).is_none() {
                let what = if typed.is_empty() { "key" } else { "character" };
                return Err(InputError::NoSuchKey(format!(
                    "{what} {number} is not on the keyboard's layout, and this desktop takes no \
                     other; leave it out, or add a layout that has it"
                )));
            } else if !layouts.all_have(key) {
                warning = Some(MAY_DROP);
            }
        }
        Ok(warning.map(String::from))
    }

    fn move_to(&mut self, screen: &Screen, place: Place) -> Result<()> {
        let ((x, y), target) = (screen.offset(place), screen.position(place));
        let before = self.pointer.replace(target);
        // GNOME divides a position by the screen's scale, yet the portal refuses one that has been
        // multiplied by it. So the rest of the way is a relative move, which is not scaled.
        let scale = f64::from(place.screen_size.0) / f64::from(screen.size.0);
        let falls_short = self.is_gnome && place.screen_size != screen.size;
        if let Some(before) = before.filter(|_| falls_short && self.is_dragging) {
            return self.move_by((target.0 - before.0, target.1 - before.1));
        }
        self.call(
            "NotifyPointerMotionAbsolute",
            &(&self.session, Options::new(), screen.id, x, y),
        )?;
        if falls_short { self.move_by((x - x / scale, y - y / scale)) } else { Ok(()) }
    }

    fn button(&mut self, button: Button, is_down: bool) -> Result<()> {
        self.is_dragging = is_down;
        let code = i32::from(button.evdev_code());
        self.call("NotifyPointerButton", &(&self.session, Options::new(), code, u32::from(is_down)))
    }

    fn scroll(&mut self, direction: Direction) -> Result<()> {
        let (axis, notches): (u32, i32) = match direction {
            Direction::Up => (0, -1),
            Direction::Down => (0, 1),
            Direction::Left => (1, -1),
            Direction::Right => (1, 1),
        };
        self.call("NotifyPointerAxisDiscrete", &(&self.session, Options::new(), axis, notches))
    }

    fn key(&mut self, key: Key, is_down: bool) -> Result<()> {
        self.send_keysym(self.keysym(key), is_down)
    }

    fn type_keys(&mut self, keys: &[Key]) -> Result<()> {
        keys.iter().try_for_each(|&key| self.key(key, true).and_then(|()| self.key(key, false)))
    }

    /// Each call has been answered, which is all that the portal tells.
    fn sync(&mut self) -> Result<()> {
        Ok(())
    }
}
