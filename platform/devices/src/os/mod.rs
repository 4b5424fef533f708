//! Each system's back ends, behind the same functions.

pub(crate) mod consent_state;
#[cfg(all(feature = "capture", any(test, target_os = "macos")))]
mod macos_logic;

cfg_select! {
    target_os = "linux" => {
        mod linux;
        pub(crate) use linux::*;
    }
    target_os = "macos" => {
        mod macos;
        pub(crate) use macos::*;
    }
    windows => {
        mod windows;
        pub(crate) use self::windows::*;
    }
    _ => {
        compile_error!("chela has device back ends for Linux, macOS and Windows");
    }
}

#[cfg(all(feature = "capture", not(target_os = "linux")))]
mod native_input;
#[cfg(all(feature = "capture", not(target_os = "linux")))]
pub(crate) use native_input::{describe_controls, let_go, open_controls};
