//! Stops a build that would lose OpenH264's assembly.
//!
//! Without nasm its own build script falls back to plain C++ and says nothing, and recording then
//! takes well over twice the CPU time.

use std::env;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    println!("cargo::rerun-if-env-changed=OPENH264_NO_ASM");
    println!("cargo::rustc-check-cfg=cfg(encoder_uses_nasm)");
    let is_x86 = env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch.starts_with("x86"));
    if env::var_os("CARGO_FEATURE_CAPTURE").is_none() || !is_x86 {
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
