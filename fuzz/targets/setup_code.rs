//! Whatever is pasted as a setup code, an address or a pin.

#![no_main]

use chela_client::{Endpoint, Header, Pin};
use chela_protocol::setup_code::SetupCode;

libfuzzer_sys::fuzz_target!(|text: &str| {
    for code in
        [SetupCode::parse(text), SetupCode::from_json(text.as_bytes())].into_iter().flatten()
    {
        let again = SetupCode::parse(code.encode().expose()).unwrap();
        assert_eq!((again.url, again.bootstrap_token), (code.url, code.bootstrap_token));
    }
    // Tokens are stored under the printed address, so it must mean the same one.
    if let Ok(endpoint) = Endpoint::parse(text) {
        assert_eq!(Endpoint::parse(&endpoint.to_string()), Ok(endpoint));
    }
    if let Ok(pin) = text.parse::<Pin>() {
        assert_eq!(pin.to_string().parse::<Pin>().unwrap(), pin);
    }
    let _ = text.parse::<Header>();
});
