//! Where the user's desktop may be. It is looked for at each capture, since logins come and go.

use std::path::PathBuf;
use std::{env, fs, iter};

use zbus::blocking::proxy::Builder;
use zbus::proxy::CacheProperties;

use crate::job::Desktop;
use crate::os::linux::session;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Display {
    Wayland(PathBuf),
    X11 { name: String, authority: Option<PathBuf> },
}

/// The configured display alone; or else the agent's own, then the one that the desktop announced
/// to the user's service manager, then the user's Wayland sockets. X sockets are not searched,
/// because those of all users lie in one folder.
pub(super) fn candidates(desktop: &Desktop) -> Box<dyn Iterator<Item = Display> + '_> {
    let with_authority = |display| match display {
        Display::X11 { name, authority } => {
            Display::X11 { name, authority: desktop.xauthority.clone().or(authority) }
        }
        wayland => wayland,
    };
    if let Some(name) = &desktop.display {
        let display = if name.contains(':') {
            Display::X11 { name: name.clone(), authority: None }
        } else {
            Display::Wayland(session::runtime_dir().join(name))
        };
        return Box::new(iter::once(with_authority(display)));
    }
    let announced = iter::once_with(|| session::bus().and_then(|bus| announced(&bus)).unwrap_or_default());
    let own = named_in(|name| env::var(name).ok());
    let later = announced.chain(iter::once_with(wayland_sockets)).flatten();
    Box::new(own.into_iter().chain(later).map(with_authority))
}

/// Wayland goes first, since X programs on a Wayland desktop see only each other.
fn named_in(environment: impl Fn(&str) -> Option<String>) -> Vec<Display> {
    let variable = |name| environment(name).filter(|value| !value.is_empty());
    let wayland = variable("WAYLAND_DISPLAY").map(|name| session::runtime_dir().join(name));
    let authority = variable("XAUTHORITY").map(PathBuf::from);
    let x11 = variable("DISPLAY").map(|name| Display::X11 { name, authority });
    wayland.map(Display::Wayland).into_iter().chain(x11).collect()
}

fn announced(bus: &zbus::blocking::Connection) -> zbus::Result<Vec<Display>> {
    let manager: zbus::blocking::Proxy = Builder::new(bus)
        .destination("org.freedesktop.systemd1")?
        .path("/org/freedesktop/systemd1")?
        .interface("org.freedesktop.systemd1.Manager")?
        .cache_properties(CacheProperties::No)
        .build()?;
    let assignments: Vec<String> = manager.get_property("Environment")?;
    Ok(named_in(|name| {
        let value = |line: &String| Some(line.strip_prefix(name)?.strip_prefix('=')?.into());
        assignments.iter().find_map(value)
    }))
}

fn wayland_sockets() -> Vec<Display> {
    let entries = fs::read_dir(session::runtime_dir()).into_iter().flatten().flatten();
    let is_socket = |entry: &fs::DirEntry| {
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| name.strip_prefix("wayland-"));
        number.is_some_and(|number| number.parse::<u32>().is_ok())
    };
    let mut sockets: Vec<_> = entries.filter(is_socket).map(|entry| entry.path()).collect();
    sockets.sort();
    sockets.into_iter().map(Display::Wayland).collect()
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::process::{Command, Stdio};

    use zbus::blocking::connection;

    use super::*;

    struct Manager;

    #[zbus::interface(name = "org.freedesktop.systemd1.Manager")]
    impl Manager {
        #[zbus(property)]
        fn environment(&self) -> Vec<&str> {
            vec!["DISPLAY_NAME=x", "DISPLAY=:7", "XAUTHORITY=/a=b", "WAYLAND_DISPLAY=/run/w"]
        }
    }

    #[test]
    fn a_later_login_is_learnt_from_the_service_manager() {
        let mut daemon = Command::new("dbus-daemon")
            .args(["--session", "--nofork", "--print-address"])
            .stdout(Stdio::piped())
            .spawn()
            .expect("dbus-daemon is missing; `make test` installs it");
        let address = BufReader::new(daemon.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let found = connection::Builder::address(&*address)
            .and_then(|bus| bus.serve_at("/org/freedesktop/systemd1", Manager))
            .and_then(|bus| bus.name("org.freedesktop.systemd1")?.build())
            .and_then(|bus| announced(&bus));
        daemon.kill().unwrap();
        daemon.wait().unwrap();
        let x11 = Display::X11 { name: ":7".into(), authority: Some("/a=b".into()) };
        assert_eq!(found.unwrap(), [Display::Wayland("/run/w".into()), x11]);
    }
}
