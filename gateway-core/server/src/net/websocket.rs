//! WebSocket messages, on tungstenite's frame headers and buffers of our own.
//!
//! tungstenite's stream keeps buffers as large as the largest message for the life of a connection,
//! copies all that it sends, and cannot wait for memory in the middle of a message.

use std::io::{self, Cursor};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{
    AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, ReadHalf, WriteHalf,
};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Control, Data, OpCode};

use crate::limits;
use crate::outbox::{Batch, Close, Outbox, Outgoing};

const READ_BUFFER: usize = 2048;
/// Other connections get a turn after this many bytes.
const SLICE: usize = 64 * 1024;

pub trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

pub fn split(transport: Box<dyn Transport>) -> (Reader, Writer) {
    let (read, write) = tokio::io::split(transport);
    (Reader(BufReader::with_capacity(READ_BUFFER, read)), Writer(write))
}

/// Why no more messages will come.
pub enum ReadEnd {
    Lost,
    /// The frame to close with: the echo of the peer's, or our objection.
    Close(Close),
}

impl From<io::Error> for ReadEnd {
    fn from(_: io::Error) -> Self {
        Self::Lost
    }
}

fn object(code: u16, reason: &str) -> ReadEnd {
    ReadEnd::Close(Close::new(code, reason))
}

/// What a reader needs from its connection.
#[derive(Clone, Copy)]
pub struct Intake<'a> {
    pub most_bytes: usize,
    /// What a large message waits for: its device's turn, then one of the gateway's.
    pub turns: Option<[&'a Semaphore; 2]>,
    /// For answering pings.
    pub outbox: &'a Outbox,
    /// Set at each sign of life.
    pub heard: &'a AtomicBool,
}

/// The bytes of a text message, not yet known to be UTF-8.
#[derive(Default)]
pub struct Message<'a> {
    pub bytes: Vec<u8>,
    pub turn: Vec<SemaphorePermit<'a>>,
    /// When it began, or got its turn.
    since: Option<Instant>,
}

pub struct Reader(BufReader<ReadHalf<Box<dyn Transport>>>);

impl Reader {
    pub async fn message<'a>(&mut self, intake: Intake<'a>) -> Result<Message<'a>, ReadEnd> {
        let (mut message, mut has_begun) = (Message::default(), false);
        loop {
            let (header, length) = patiently(message.deadline(), self.header()).await?;
            intake.heard.store(true, Relaxed);
            let is_reserved = header.rsv1 || header.rsv2 || header.rsv3;
            let mask = (header.mask.filter(|_| !is_reserved)).ok_or_else(|| {
                object(Close::PROTOCOL, "frames must be masked, and not compressed")
            })?;
            match (header.opcode, has_begun) {
                (OpCode::Data(Data::Text), false) | (OpCode::Data(Data::Continue), true) => {}
                (OpCode::Data(Data::Binary), _) => {
                    return Err(object(Close::NOT_TEXT, "frames must be text"));
                }
                (OpCode::Control(kind), _) if header.is_final && length <= 125 => {
                    let mut data = vec![0; length];
                    let read = async { Ok(self.0.read_exact(&mut data).await?) };
                    patiently(message.deadline(), read).await?;
                    unmask(&mut data, mask, 0);
                    control(kind, data, intake.outbox)?;
                    continue;
                }
                _ => return Err(object(Close::PROTOCOL, "unexpected WebSocket frame")),
            }
            has_begun = true;
            message.make_room(length, intake).await?;
            self.payload(&mut message, length, mask, intake.heard).await?;
            if header.is_final {
                return Ok(message);
            }
        }
    }

    async fn header(&mut self) -> Result<(FrameHeader, usize), ReadEnd> {
        let mut bytes = [0; 14];
        self.0.read_exact(&mut bytes[..2]).await?;
        let length_bytes = match bytes[1] & 0x7f {
            126 => 2,
            127 => 8,
            _ => 0,
        };
        let mask_bytes = if bytes[1] & 0x80 == 0 { 0 } else { 4 };
        let bytes = &mut bytes[..2 + length_bytes + mask_bytes];
        self.0.read_exact(&mut bytes[2..]).await?;
        match FrameHeader::parse(&mut Cursor::new(bytes)) {
            Ok(Some((header, length))) => Ok((header, length.try_into().unwrap_or(usize::MAX))),
            _ => Err(object(Close::PROTOCOL, "unreadable WebSocket frame")),
        }
    }

    async fn payload(
        &mut self,
        message: &mut Message<'_>,
        length: usize,
        mask: [u8; 4],
        heard: &AtomicBool,
    ) -> Result<(), ReadEnd> {
        let mut done = 0;
        while done < length {
            let (start, deadline) = (message.bytes.len(), message.deadline());
            let mut slice = (&mut self.0).take((length - done).min(SLICE) as u64);
            let read = async { Ok(slice.read_buf(&mut message.bytes).await?) };
            let count = patiently(deadline, read).await?;
            if count == 0 {
                return Err(ReadEnd::Lost);
            }
            heard.store(true, Relaxed);
            unmask(&mut message.bytes[start..], mask, done);
            done += count;
            if start / SLICE != message.bytes.len() / SLICE {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    /// Reads until the peer closes. Closing with input unread would reset the connection, and the
    /// peer might never see the close frame.
    pub async fn drain(&mut self) {
        let _ = tokio::io::copy(&mut self.0, &mut tokio::io::sink()).await;
    }
}

impl<'a> Message<'a> {
    fn deadline(&self) -> Option<Instant> {
        let earned = Duration::from_secs(self.bytes.len() as u64 / limits::FRAME_BYTES_PER_SECOND);
        Some((self.since? + earned).min(Instant::now()) + limits::FRAME_STALL)
    }

    async fn make_room(&mut self, more: usize, intake: Intake<'a>) -> Result<(), ReadEnd> {
        let (total, most) = (self.bytes.len().saturating_add(more), intake.most_bytes);
        if total > most {
            return Err(object(Close::TOO_BIG, &format!("a frame may have {most} bytes at most")));
        }
        if total > limits::LARGE_FRAME && self.turn.is_empty() {
            for turns in intake.turns.into_iter().flatten() {
                let permit = Box::pin(wait_for_turn(turns, intake.heard)).await;
                self.turn.push(permit.ok_or(ReadEnd::Lost)?);
            }
            self.since = None;
        }
        self.since.get_or_insert_with(Instant::now);
        (self.bytes.try_reserve(more)).map_err(|_| object(Close::TRY_LATER, "out of memory"))
    }
}

async fn wait_for_turn<'a>(
    turns: &'a Semaphore,
    heard: &AtomicBool,
) -> Option<SemaphorePermit<'a>> {
    let mut turn = std::pin::pin!(turns.acquire());
    loop {
        // The silence is ours, not the peer's.
        heard.store(true, Relaxed);
        if let Ok(permit) = tokio::time::timeout(Duration::from_secs(1), &mut turn).await {
            return permit.ok();
        }
    }
}

async fn patiently<T>(
    deadline: Option<Instant>,
    read: impl Future<Output = Result<T, ReadEnd>>,
) -> Result<T, ReadEnd> {
    let Some(deadline) = deadline else { return read.await };
    let too_slow = |_| object(Close::POLICY, "a frame came too slowly");
    timeout_at(deadline, read).await.map_err(too_slow)?
}

fn control(kind: Control, data: Vec<u8>, outbox: &Outbox) -> Result<(), ReadEnd> {
    match kind {
        Control::Ping => outbox.pong(data),
        Control::Close => {
            let code = data.first_chunk().map(|code| u16::from_be_bytes(*code));
            let code = code.filter(|code| CloseCode::from(*code).is_allowed());
            return Err(object(code.unwrap_or(CloseCode::Normal.into()), ""));
        }
        Control::Pong | Control::Reserved(_) => {}
    }
    Ok(())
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

pub struct Writer(WriteHalf<Box<dyn Transport>>);

impl Writer {
    /// Small frames go out in one write. `written` gets each frame as it is done with, and
    /// `progress` is called as the peer takes a large one.
    pub async fn write(
        &mut self,
        batch: Batch,
        mut written: impl FnMut(Outgoing),
        progress: impl Fn(),
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        if let Some(data) = batch.pong {
            put_control(&mut buffer, Control::Pong, &data);
        }
        if batch.ping {
            put_control(&mut buffer, Control::Ping, &[]);
        }
        for frame in batch.frames {
            buffer.reserve(frame.text_len().min(SLICE) + 10);
            put_header(&mut buffer, OpCode::Data(Data::Text), frame.text_len());
            buffer.extend_from_slice(frame.head.as_bytes());
            let mut slices = frame.body.chunks(SLICE);
            buffer.extend_from_slice(slices.next().unwrap_or_default());
            if buffer.len() >= SLICE {
                self.0.write_all(&buffer).await?;
                buffer.clear();
            }
            for slice in slices {
                self.0.write_all(slice).await?;
                progress();
                tokio::task::yield_now().await;
            }
            buffer.push(b'}');
            written(frame);
        }
        self.0.write_all(&buffer).await?;
        self.0.flush().await
    }

    pub async fn write_one(&mut self, frame: Outgoing) -> io::Result<()> {
        self.write(Batch { frames: [frame].into(), ..Batch::default() }, drop, || ()).await
    }

    pub async fn close(&mut self, close: &Close) -> io::Result<()> {
        let (mut buffer, code) = (Vec::new(), close.code.to_be_bytes());
        put_control(&mut buffer, Control::Close, &[&code, close.reason.as_bytes()].concat());
        self.0.write_all(&buffer).await?;
        self.0.shutdown().await
    }
}

fn put_header(buffer: &mut Vec<u8>, opcode: OpCode, length: usize) {
    // Writing to a vector cannot fail.
    let _ = FrameHeader { opcode, ..FrameHeader::default() }.format(length as u64, buffer);
}

fn put_control(buffer: &mut Vec<u8>, kind: Control, data: &[u8]) {
    put_header(buffer, OpCode::Control(kind), data.len());
    buffer.extend_from_slice(data);
}
