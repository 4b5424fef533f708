//! Any text as a frame, and its body as that of each method or event that it names.

#![no_main]

use chela_protocol::connect::HelloOk;
use chela_protocol::events::{EventId, EventKind, EventVisitor};
use chela_protocol::frame::{Frame, decode};
use chela_protocol::methods::{Method, MethodId, MethodVisitor};

#[derive(Clone, Copy)]
struct Body<'a>(Option<&'a str>);

impl MethodVisitor for Body<'_> {
    type Output = ();

    fn visit<M: Method>(self) {
        if let Ok(params) = decode::<M::Params>(self.0) {
            let again = serde_json::to_string(&params).unwrap();
            decode::<M::Params>(Some(&again)).expect("what was read cannot be read back");
        }
        let _ = decode::<M::Result>(self.0);
    }
}

impl EventVisitor for Body<'_> {
    type Output = ();

    fn visit<E: EventKind>(self) {
        let _ = decode::<E::Payload>(self.0);
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    match Frame::parse(text) {
        Ok(Frame::Request(request)) => {
            let body = Body(request.params.map(|raw| raw.get()));
            MethodId::from_name(&request.method).map(|method| method.visit(body));
        }
        Ok(Frame::Response(response)) => {
            let body = Body(response.payload.map(|raw| raw.get()));
            let _ = decode::<HelloOk>(body.0);
            MethodId::ALL.iter().for_each(|method| method.visit(body));
        }
        Ok(Frame::Event(event)) => {
            let body = Body(event.payload.map(|raw| raw.get()));
            EventId::from_name(&event.event).map(|event| event.visit(body));
        }
        Ok(Frame::Unknown) | Err(_) => {}
    }
});
