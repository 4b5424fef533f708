//! Writing frames.

use std::io;

use tokio::io::{AsyncWriteExt, WriteHalf};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

use super::{SLICE, Transport};
use crate::outbox::{Batch, Close, Outgoing};

pub struct Writer(pub WriteHalf<Box<dyn Transport>>);

impl Writer {
    /// Small frames go out in one write. `progress` is called as the peer takes a large batch.
    pub async fn write(&mut self, batch: &Batch, progress: impl Fn()) -> io::Result<()> {
        let mut buffer = Vec::new();
        batch.pongs.iter().for_each(|data| put_control(&mut buffer, Control::Pong, data));
        if batch.ping {
            put_control(&mut buffer, Control::Ping, &[]);
        }
        for queued in &batch.frames {
            self.put_text(&mut buffer, &queued.frame, &progress).await?;
        }
        self.send(&buffer).await?;
        if buffer.len() >= SLICE / 2 {
            progress();
        }
        Ok(())
    }

    /// Leaves the end of the frame in `buffer`. A large body is not copied there.
    async fn put_text(
        &mut self,
        buffer: &mut Vec<u8>,
        frame: &Outgoing,
        progress: &impl Fn(),
    ) -> io::Result<()> {
        let is_large = frame.body.len() > SLICE;
        buffer.reserve(if is_large { 0 } else { frame.text_len() + 10 });
        put_header(buffer, OpCode::Data(Data::Text), frame.text_len());
        buffer.extend_from_slice(frame.head.as_bytes());
        if is_large {
            self.0.write_all(&std::mem::take(buffer)).await?;
            for slice in frame.body.chunks(SLICE) {
                self.0.write_all(slice).await?;
                progress();
                tokio::task::yield_now().await;
            }
        } else {
            buffer.extend_from_slice(&frame.body);
        }
        buffer.push(b'}');
        Ok(())
    }

    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(bytes).await?;
        self.0.flush().await
    }

    pub async fn write_one(&mut self, frame: Outgoing) -> io::Result<()> {
        let mut buffer = Vec::new();
        self.put_text(&mut buffer, &frame, &|| ()).await?;
        self.send(&buffer).await
    }

    pub async fn binary(&mut self, bytes: &[u8]) -> io::Result<()> {
        // The header shares a packet with the start, and the rest is not copied.
        let (start, rest) = bytes.split_at(bytes.len().min(SLICE / 8));
        let mut buffer = Vec::with_capacity(start.len() + 10);
        put_header(&mut buffer, OpCode::Data(Data::Binary), bytes.len());
        buffer.extend_from_slice(start);
        self.0.write_all(&buffer).await?;
        self.send(rest).await
    }

    pub async fn pong(&mut self, data: Vec<u8>) -> io::Result<()> {
        self.write(&Batch { pongs: [data].into(), ..Batch::default() }, || ()).await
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
