//! Installs and controls chela under systemd and launchd.
