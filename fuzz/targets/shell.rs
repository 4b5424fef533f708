//! Any text as a shell payload.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| chela_capabilities::system::fuzz::shell_text(text));
