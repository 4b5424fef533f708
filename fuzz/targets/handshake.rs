//! Any text as a connection's first frame: as it is, and signed so that it gets further.

#![no_main]

use chela_protocol::Secret;
use chela_protocol::connect::ConnectParams;
use chela_protocol::events::Challenge;
use chela_protocol::frame::{Frame, decode};
use chela_protocol::identity::DeviceKey;
use chela_server::fuzz::DryRun;

const NOW_MS: u64 = 1_800_000_000_000;
const TOKEN: &str = "shared";

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut gateway = DryRun::new(Secret::new(TOKEN));
    assert!(gateway.first_frame(text, "nonce", false, NOW_MS).is_err(), "a stranger got in");
    let _ = gateway.first_frame(text, "nonce", true, NOW_MS);

    let Ok(Frame::Request(request)) = Frame::parse(text) else { return };
    let Ok(mut params) = decode::<ConnectParams>(request.params.map(|raw| raw.get())) else {
        return;
    };
    let challenge = Challenge { nonce: "nonce".into(), ts: NOW_MS };
    params.device = Some(DeviceKey::from_seed(&[7; 32]).prove(&params, &challenge));
    let Ok(params_json) = serde_json::to_string(&params) else { return };
    let signed = format!(r#"{{"type":"req","id":"1","method":"connect","params":{params_json}}}"#);
    assert!(
        gateway.first_frame(&signed, "nonce", false, NOW_MS).is_err(),
        "an unpaired device got in"
    );
    assert!(gateway.first_frame(&signed, "other", true, NOW_MS).is_err(), "a replay got in");
    if gateway.first_frame(&signed, "nonce", true, NOW_MS).is_ok() {
        assert!(params_json.contains(TOKEN), "it got in without the secret");
    }
});
