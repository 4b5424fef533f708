//! Each system's back ends, behind the same functions.

cfg_select! {
    target_os = "linux" => {
        mod linux;
        pub(crate) use linux::*;
    }
    _ => {
        compile_error!("chela has device back ends for Linux, macOS and Windows");
    }
}
