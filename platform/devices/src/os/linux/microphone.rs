//! The default source of PulseAudio, or of PipeWire's stand-in for it.

use std::io::{BufReader, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pulseaudio::protocol::stream::{BufferAttr, StreamFlags};
use pulseaudio::protocol::{self, Command, CommandReply, ProtocolError, PulseError};

use super::session;
use crate::capture::sound_buffer::{Tape, TapeHead};
use crate::error::{Context, DeviceError, Fault, Result};

const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
const CONTROL_CHANNEL: u32 = u32::MAX;
const MAX_PACKET_BYTES: u32 = 4 * 1024 * 1024;

pub(crate) fn describe_microphone() -> Result<String> {
    let source = Server::connect()?.microphone()?;
    Ok(source.description.unwrap_or(source.name).to_string_lossy().into_owned())
}

pub(crate) fn open_microphone(rate: u32, length: Duration) -> Result<Tape> {
    let mut server = Server::connect()?;
    let source = server.microphone()?;
    let format = protocol::SampleFormat::Float32Le;
    let request = Command::CreateRecordStream(protocol::RecordStreamParams {
        source_index: Some(source.index),
        sample_spec: protocol::SampleSpec { format, channels: 1, sample_rate: rate },
        channel_map: protocol::ChannelMap::mono(),
        cvolume: Some(protocol::ChannelVolume::norm(1)),
        // 25 ms at a time keeps the sound in step with the picture.
        buffer_attr: BufferAttr { fragment_size: rate / 40 * 4, ..Default::default() },
        flags: StreamFlags { adjust_latency: true, ..Default::default() },
        ..Default::default()
    });
    let _: protocol::CreateRecordStreamReply = server.ask(&request)?;
    let socket = server.socket.get_ref();
    let hang_up = socket.set_read_timeout(None).and_then(|()| socket.try_clone()).map(HangUp);
    let head = TapeHead::new(rate, length);
    let tape = head.clone().into_tape(hang_up.context("cannot record sound")?);
    std::thread::Builder::new()
        .spawn(move || server.pump(&head))
        .context("cannot start a thread")?;
    Ok(tape)
}

/// Ends the stream, and with it the thread that reads it.
struct HangUp(UnixStream);

impl Drop for HangUp {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

struct Server {
    socket: BufReader<UnixStream>,
    version: u16,
}

impl Server {
    fn connect() -> Result<Self> {
        let usual = || session::runtime_dir().join("pulse/native");
        let path = pulseaudio::socket_path_from_env().unwrap_or_else(usual);
        let absent = format!("no PulseAudio or PipeWire server at {}", path.display());
        let socket = UnixStream::connect(&path).context(&absent)?;
        socket.set_read_timeout(Some(REPLY_TIMEOUT)).context(&absent)?;
        let mut server = Self { socket: BufReader::new(socket), version: protocol::MAX_VERSION };
        let cookie = pulseaudio::cookie_path_from_env().and_then(|path| std::fs::read(path).ok());
        let welcome: protocol::AuthReply = server.ask(&Command::Auth(protocol::AuthParams {
            version: server.version,
            supports_shm: false,
            supports_memfd: false,
            // The server insists on this length even when it goes by the peer's user id.
            cookie: cookie.unwrap_or_else(|| vec![0; 256]),
        }))?;
        server.version = server.version.min(welcome.version);
        let mut about = protocol::Props::new();
        about.set(protocol::Prop::ApplicationName, c"chela");
        let _: protocol::SetClientNameReply = server.ask(&Command::SetClientName(about))?;
        Ok(server)
    }

    fn microphone(&mut self) -> Result<protocol::SourceInfo> {
        let name = Some(protocol::DEFAULT_SOURCE.to_owned());
        let request =
            Command::GetSourceInfo(protocol::GetSourceInfo { name, ..Default::default() });
        let default: protocol::SourceInfo = self.ask(&request)?;
        // The fallback on a machine with no microphone is what its speakers play, which nobody enabled.
        let is_microphone = |source: &protocol::SourceInfo| source.monitor_of_sink_index.is_none();
        if is_microphone(&default) {
            return Ok(default);
        }
        let all: protocol::SourceInfoList = self.ask(&Command::GetSourceInfoList)?;
        Err(Fault::Unavailable.because(match all.into_iter().find(is_microphone) {
            Some(other) => format!(
                "the default sound source is not a microphone; choose one with `pactl set-default-source {}`",
                other.index
            ),
            None => "there is no microphone, only a source that mirrors the speakers; plug one in".into(),
        }))
    }

    fn ask<R: CommandReply>(&mut self, command: &Command) -> Result<R> {
        protocol::write_command_message(self.socket.get_mut(), 0, command, self.version)
            .and_then(|()| protocol::read_reply_message(&mut self.socket, self.version))
            .map(|(_sequence, reply)| reply)
            .map_err(explain)
    }

    /// Copies sound to the tape until the connection ends.
    fn pump(&mut self, head: &TapeHead) -> Result<(), ProtocolError> {
        let mut packet = Vec::new();
        loop {
            let header = protocol::read_descriptor(&mut self.socket)?;
            if header.length > MAX_PACKET_BYTES {
                return Ok(());
            }
            packet.resize(header.length as usize, 0);
            self.socket.read_exact(&mut packet)?;
            if header.channel != CONTROL_CHANNEL {
                head.write(packet.as_chunks().0.iter().copied().map(f32::from_le_bytes));
            }
        }
    }
}

fn explain(error: ProtocolError) -> DeviceError {
    match error {
        ProtocolError::ServerError(PulseError::AccessDenied) => Fault::MicrophoneRefused
            .because("the sound server refused access; run the node as the desktop's user"),
        ProtocolError::ServerError(PulseError::NoEntity) => {
            Fault::Unavailable.because("the sound server has no microphone")
        }
        other => Fault::Unavailable.because(format!("the sound server failed: {other}")),
    }
}
