//! Sees to how OpenH264 is built and linked.

use std::env;
use std::path::Path;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    println!("cargo::rerun-if-env-changed=OPENH264_NO_ASM");
    println!("cargo::rustc-check-cfg=cfg(encoder_uses_nasm)");
    if env::var_os("CARGO_FEATURE_CAPTURE").is_none() {
        return ExitCode::SUCCESS;
    }
    link_cxx_runtime_statically();
    require_nasm()
}

/// OpenH264 needs a few functions of libstdc++. As a shared library, the whole of it would be
/// loaded at each start of chela, and would have to be installed.
fn link_cxx_runtime_statically() {
    let target = env::var("TARGET").unwrap_or_default();
    if !target.ends_with("-linux-gnu") || env::var("HOST").is_ok_and(|host| host != target) {
        return;
    }
    let compiler = env::var_os("CXX").unwrap_or_else(|| "c++".into());
    let Ok(found) = Command::new(compiler).arg("-print-file-name=libstdc++.a").output() else {
        return;
    };
    if Path::new(String::from_utf8_lossy(&found.stdout).trim()).is_absolute() {
        println!("cargo::rustc-link-lib=static:-bundle=stdc++");
    }
}

/// Without nasm, OpenH264's own build script falls back to plain C++ and says nothing. Recording
/// then takes well over twice the CPU time.
fn require_nasm() -> ExitCode {
    if !env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch.starts_with("x86")) {
        return ExitCode::SUCCESS;
    }
    if env::var_os("OPENH264_NO_ASM").is_some() {
        println!("cargo::warning=OPENH264_NO_ASM is set, so the H.264 encoder will be slow");
        return ExitCode::SUCCESS;
    }
    let nasm = env::var_os("NASM").unwrap_or_else(|| "nasm".into());
    if !Command::new(nasm).arg("-v").output().is_ok_and(|run| run.status.success()) {
        eprintln!(
            "The H.264 encoder needs nasm. Install it and run `cargo clean -p openh264-sys2`, or \
             set OPENH264_NO_ASM=1 for a slow encoder, or build with --no-default-features."
        );
        return ExitCode::FAILURE;
    }
    println!("cargo::rustc-cfg=encoder_uses_nasm");
    ExitCode::SUCCESS
}
