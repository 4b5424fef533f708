//! Any bytes as policy.toml, exec-approvals.json and config.toml.

#![no_main]

use chela_host::{settings, text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(text) = text::decode(bytes) {
        chela_capabilities::system::fuzz::policy_files(&text);
        let _ = settings::parse_toml::<chela_agent::Config>("config.toml".as_ref(), &text);
    }
});
