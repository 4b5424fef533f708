//! Reading frames, and holding them to the rules.

use std::io::Cursor;
use std::sync::atomic::Ordering::Relaxed;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, ReadHalf};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

use super::ending::{ReadEnd, object};
use super::message::{Intake, Message};
use super::pace::Pace;
use super::{SLICE, Transport};
use crate::outbox::Close;

/// One packet. Every connection keeps this, and larger reads go straight into their message.
const READ_BUFFER: usize = 1536;
/// The work of one frame, in bytes of payload that take as long.
const FRAME_WORK: usize = 512;
const LONGEST_CONTROL: usize = 125;

pub enum Arrival {
    /// The message is whole, and if it is text, UTF-8.
    Whole,
    /// To be answered, before reading on into the same message.
    Ping(Vec<u8>),
}

struct Header {
    opcode: OpCode,
    is_final: bool,
    mask: [u8; 4],
    length: usize,
}

pub struct Reader {
    pub input: BufReader<ReadHalf<Box<dyn Transport>>>,
    /// Since other connections last had a turn.
    work: usize,
}

impl Reader {
    pub(super) fn new(input: ReadHalf<Box<dyn Transport>>) -> Self {
        Self { input: BufReader::with_capacity(READ_BUFFER, input), work: 0 }
    }

    pub async fn read<'a>(
        &mut self,
        message: &mut Message<'a>,
        intake: Intake<'a>,
    ) -> Result<Arrival, ReadEnd> {
        loop {
            self.take_turns(FRAME_WORK).await;
            if !message.has_begun {
                // Between messages a peer may rest. From a frame's first byte on, it may not.
                self.input.fill_buf().await?;
                message.pace = Pace::default();
            }
            let header = self.header(message, intake).await?;
            intake.heard.store(true, Relaxed);
            if let OpCode::Control(kind) = header.opcode {
                let mut data = vec![0; header.length];
                self.fill(&mut data, message, intake).await?;
                unmask(&mut data, header.mask, 0);
                if kind == Control::Close {
                    return Err(answer_to_close(&data));
                }
                if message.has_begun || intake.room.is_none() {
                    message.count_idle_frame()?;
                }
                if kind == Control::Ping {
                    return Ok(Arrival::Ping(data));
                }
                continue;
            }
            message.has_begun = true;
            if header.length == 0 {
                message.count_idle_frame()?;
            }
            message.make_room(header.length, header.is_final, intake).await?;
            self.payload(message, &header, intake).await?;
            if header.is_final {
                return message.check_text(true).map(|()| Arrival::Whole);
            }
        }
    }

    async fn take_turns(&mut self, work: usize) {
        self.work += work;
        if self.work >= SLICE {
            self.work = 0;
            tokio::task::yield_now().await;
        }
    }

    async fn fill(
        &mut self,
        bytes: &mut [u8],
        message: &mut Message<'_>,
        intake: Intake<'_>,
    ) -> Result<(), ReadEnd> {
        if let Some(buffered) = self.input.buffer().get(..bytes.len()) {
            bytes.copy_from_slice(buffered);
            self.input.consume(bytes.len());
            return Ok(());
        }
        let so_far = (message.bytes.len(), &mut message.turn);
        let read = message.pace.keep(so_far, intake.stall, self.input.read_exact(bytes));
        // Boxed, because it is rare and every connection's task would keep the room.
        Box::pin(read).await.map(drop)
    }

    async fn header(
        &mut self,
        message: &mut Message<'_>,
        intake: Intake<'_>,
    ) -> Result<Header, ReadEnd> {
        let broken = |rule| object(Close::PROTOCOL, rule);
        let mut bytes = [0; 14];
        self.fill(&mut bytes[..2], message, intake).await?;
        if bytes[0] & 0x70 != 0 || bytes[1] & 0x80 == 0 {
            return Err(broken("frames must be masked, and not compressed"));
        }
        let (length_bytes, least) = match bytes[1] & 0x7f {
            126 => (2, 126),
            127 => (8, 1 << 16),
            _ => (0, 0),
        };
        let bytes = &mut bytes[..2 + length_bytes + 4];
        self.fill(&mut bytes[2..], message, intake).await?;
        let Ok(Some((FrameHeader { opcode, is_final, mask: Some(mask), .. }, length))) =
            FrameHeader::parse(&mut Cursor::new(bytes))
        else {
            return Err(broken("unknown WebSocket opcode"));
        };
        let (length, most) = (length.try_into().unwrap_or(usize::MAX), intake.most_bytes);
        match (opcode, message.has_begun) {
            (OpCode::Control(_), _) if is_final && length <= LONGEST_CONTROL => {}
            (OpCode::Control(_), _) => {
                return Err(broken("a control frame must be whole, and have 125 bytes at most"));
            }
            (OpCode::Data(Data::Binary), false) if !message.is_binary => {
                return Err(object(Close::NOT_TEXT, "frames must be text"));
            }
            (OpCode::Data(Data::Text), false) if message.is_binary => {
                return Err(object(Close::NOT_TEXT, "the frames of a channel must be binary"));
            }
            (OpCode::Data(Data::Text | Data::Binary), false)
            | (OpCode::Data(Data::Continue), true) => {
                if message.bytes.len().saturating_add(length) > most {
                    let rule = format!("a frame may have {most} bytes at most");
                    return Err(object(Close::TOO_BIG, &rule));
                }
            }
            (OpCode::Data(_), _) => return Err(broken("unexpected WebSocket frame")),
        }
        if length < least {
            return Err(broken("a frame's length must take the fewest bytes"));
        }
        Ok(Header { opcode, is_final, mask, length })
    }

    async fn payload(
        &mut self,
        message: &mut Message<'_>,
        header: &Header,
        intake: Intake<'_>,
    ) -> Result<(), ReadEnd> {
        let mut done = 0;
        while done < header.length {
            let start = message.bytes.len();
            let mut slice = (&mut self.input).take((header.length - done).min(SLICE) as u64);
            let read = slice.read_buf(&mut message.bytes);
            let count = message.pace.keep((start, &mut message.turn), intake.stall, read).await?;
            if count == 0 {
                return Err(ReadEnd::Lost);
            }
            intake.heard.store(true, Relaxed);
            message.turn.count_received(count);
            unmask(&mut message.bytes[start..], header.mask, done);
            message.check_text(false)?;
            done += count;
            self.take_turns(count).await;
        }
        Ok(())
    }

    /// Reads until the peer closes. Closing with input unread would reset the connection, and the
    /// peer might never see the close frame.
    pub async fn drain(&mut self) {
        while let Ok(count @ 1..) = self.input.fill_buf().await.map(<[u8]>::len) {
            self.input.consume(count);
            self.take_turns(count).await;
        }
    }
}

fn answer_to_close(data: &[u8]) -> ReadEnd {
    let (code, reason) = match data.split_first_chunk() {
        Some((code, reason)) => (u16::from_be_bytes(*code), reason),
        None if data.is_empty() => return object(Close::NORMAL, ""),
        None => return object(Close::PROTOCOL, "a close code has two bytes"),
    };
    // Those of section 7.4 and of IANA's registry that may be sent, and those left to others.
    if !matches!(code, 1000..=1003 | 1007..=1014 | 3000..=4999) {
        return object(Close::PROTOCOL, &format!("{code} is not a close code that may be sent"));
    }
    match str::from_utf8(reason) {
        Ok(_) => object(code, ""),
        Err(_) => object(Close::NOT_UTF8, "a close reason must be UTF-8"),
    }
}

/// `offset` is where `bytes` start in their frame's payload.
fn unmask(bytes: &mut [u8], mut mask: [u8; 4], offset: usize) {
    mask.rotate_left(offset % 4);
    let (words, rest) = bytes.as_chunks_mut::<4>();
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes();
    }
    rest.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
}
