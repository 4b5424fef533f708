//! Plays bytes to the WebSocket reader with no socket, for fuzzers and property tests.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use crate::websocket::{self, Arrival, Intake, Message, ReadEnd};

/// The messages in `stream`, which arrives `at_once` bytes at a time, and the code that the gateway
/// then closes with, if any.
pub async fn replay(
    stream: &[u8],
    at_once: usize,
    most_bytes: usize,
) -> (Vec<Vec<u8>>, Option<u16>) {
    let (mut peer, transport) = tokio::io::duplex(at_once.max(1));
    let send = async move { peer.write_all(stream).await };
    let receive = async {
        let (mut reader, _writer) = websocket::split(Box::new(transport));
        let (heard, stall) = (AtomicBool::default(), Duration::from_secs(3600));
        let intake = Intake { most_bytes, stall, room: None, heard: &heard };
        let (mut messages, mut message) = (Vec::new(), Message::default());
        loop {
            match reader.read(&mut message, intake).await {
                Ok(Arrival::Whole) => messages.push(std::mem::take(&mut message).bytes),
                Ok(Arrival::Ping(_)) => {}
                Err(ReadEnd::Close(close)) => return (messages, Some(close.code)),
                Err(ReadEnd::Lost) => return (messages, None),
            }
        }
    };
    tokio::join!(send, receive).1
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use tokio_tungstenite::tungstenite::protocol::frame::Frame;
    use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};

    use super::*;
    use crate::outbox::Close;

    fn play(stream: &[u8], at_once: usize, most_bytes: usize) -> (Vec<Vec<u8>>, Option<u16>) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(replay(stream, at_once, most_bytes))
    }

    /// As tungstenite sends it.
    fn masked(mut frame: Frame, mask: [u8; 4]) -> Vec<u8> {
        frame.header_mut().mask = Some(mask);
        let mut bytes = Vec::new();
        frame.format(&mut bytes).unwrap();
        bytes
    }

    fn fragment(bytes: &[u8], kind: Data, is_final: bool) -> Frame {
        Frame::message(bytes.to_vec(), OpCode::Data(kind), is_final)
    }

    proptest! {
        #[test]
        fn a_message_comes_out_whole_however_it_is_cut(
            messages in vec((".{0,150}", vec((any::<Index>(), any::<[u8; 4]>(), any::<bool>()), 1..4)), 1..4),
            at_once in 1usize..300,
        ) {
            let (mut stream, mut sent) = (Vec::new(), Vec::new());
            for (text, parts) in messages {
                let mut rest = text.as_bytes();
                for (index, (cut, mask, follows_ping)) in parts.iter().enumerate() {
                    if *follows_ping {
                        stream.extend(masked(Frame::ping("alive?"), *mask));
                    }
                    let is_final = index + 1 == parts.len();
                    let length = if is_final { rest.len() } else { cut.index(rest.len() + 1) };
                    let kind = if index == 0 { Data::Text } else { Data::Continue };
                    let bytes = rest.split_off(..length).unwrap();
                    stream.extend(masked(fragment(bytes, kind, is_final), *mask));
                }
                sent.push(text.into_bytes());
            }
            prop_assert_eq!(play(&stream, at_once, 600), (sent, None));
        }
    }

    #[test]
    fn fragments_that_break_a_rule_close_the_connection() {
        let first = || fragment(b"12345", Data::Text, false);
        for (frames, code) in [
            (vec![first(), fragment(b"6789", Data::Continue, true)], Close::TOO_BIG),
            (vec![first(), fragment(b"6", Data::Text, true)], Close::PROTOCOL),
            (vec![fragment(b"1", Data::Continue, true)], Close::PROTOCOL),
            (vec![first(), Frame::ping(vec![0; 126])], Close::PROTOCOL),
            (vec![fragment(b"1", Data::Binary, true)], Close::NOT_TEXT),
        ] {
            let stream = Vec::from_iter(frames.into_iter().flat_map(|frame| masked(frame, [7; 4])));
            assert_eq!(play(&stream, 3, 8), (Vec::new(), Some(code)), "{stream:?}");
        }
        let unmasked = [0x81, 1, b'1'];
        assert_eq!(play(&unmasked, 3, 8), (Vec::new(), Some(Close::PROTOCOL)));
    }
}
