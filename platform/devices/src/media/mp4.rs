//! Writes an MP4 with its index ahead of its data, so that it plays while it loads.

use std::time::Duration;

use mp4_atom::esds::{DecoderConfig, DecoderSpecific, EsDescriptor};
use mp4_atom::{
    Audio, Avc1, Avcc, Codec, Colr, Dinf, Dref, DrefEntry, Edts, Elst, ElstEntry, Encode, Esds,
    Ftyp, Hdlr, Mdhd, Mdia, Minf, Moov, Mp4a, Mvhd, Stbl, Stco, Stsc, StscEntry, Stsd, Stss, Stsz,
    StszSamples, Stts, SttsEntry, Tkhd, Trak, Url, Visual,
};

use super::aac::{AudioTrack, FRAME_SAMPLES};
use super::h264::{COLOUR_TAGS, Packet};
use super::image::Size;
use crate::error::{Context, Result};

/// The most that the boxes take apart from their tables.
pub(super) const FIXED_BYTES: usize = 2048;
/// The most that the tables take for a video frame.
pub(super) const BYTES_PER_FRAME: usize = 16;

/// Ticks in a second, for the movie and its video.
const TIMESCALE: u32 = 90_000;
const FAILED: &str = "cannot write the MP4";

pub(super) struct VideoTrack {
    size: Size,
    length: Duration,
    sps: Vec<u8>,
    pps: Vec<u8>,
    data: Vec<u8>,
    times: Vec<Duration>,
    sizes: Vec<u32>,
    key_frames: Vec<u32>,
}

impl VideoTrack {
    pub fn new(size: Size, length: Duration, sps: &[u8], pps: &[u8]) -> Self {
        let (data, times, sizes, key_frames) = Default::default();
        Self { size, length, sps: sps.into(), pps: pps.into(), data, times, sizes, key_frames }
    }

    /// Each frame lasts until the next, and the last until the end of the clip.
    pub fn push(&mut self, time: Duration, packet: &Packet) {
        self.data.extend(&packet.data);
        self.times.push(time);
        self.sizes.push(packet.data.len() as u32);
        if packet.is_key {
            self.key_frames.push(self.sizes.len() as u32);
        }
    }

    pub fn last_time(&self) -> Duration {
        self.times.last().copied().unwrap_or_default()
    }

    pub fn file_bytes(&self) -> usize {
        FIXED_BYTES + self.data.len() + self.sizes.len() * BYTES_PER_FRAME
    }
}

/// The sound goes first: it is small, and a player needs both tracks before it can start.
pub(super) fn write(video: VideoTrack, audio: Option<AudioTrack>) -> Result<Vec<u8>> {
    let sound = audio.as_ref().map(|audio| audio.packets.concat()).unwrap_or_default();
    let header = |data_start: u32| {
        let mut trak = vec![video_trak(&video, data_start + sound.len() as u32)?];
        trak.extend(audio.iter().map(|audio| audio_trak(audio, video.length, data_start)));
        let mvhd = Mvhd {
            timescale: TIMESCALE,
            duration: ticks(video.length),
            rate: 1.into(),
            volume: 1.into(),
            next_track_id: 3,
            ..Default::default()
        };
        let brands = [b"isom", b"iso2", b"avc1", b"mp41"].map(Into::into);
        let ftyp =
            Ftyp { major_brand: brands[0], minor_version: 512, compatible_brands: brands.into() };
        let mut header = Vec::new();
        ftyp.encode(&mut header).context(FAILED)?;
        Moov { mvhd, trak, ..Default::default() }.encode(&mut header).context(FAILED)?;
        header.extend(((8 + sound.len() + video.data.len()) as u32).to_be_bytes());
        header.extend(b"mdat");
        Ok(header)
    };
    // The header states where the data starts, which its own length decides.
    let header = header(0).and_then(|draft: Vec<u8>| header(draft.len() as u32))?;
    let mut file = video.data;
    file.splice(..0, [header, sound].concat());
    Ok(file)
}

fn ticks(time: Duration) -> u64 {
    (time.as_secs_f64() * f64::from(TIMESCALE)).round() as u64
}

fn video_trak(video: &VideoTrack, offset: u32) -> Result<Trak> {
    let (width, height) = (video.size.width as u16, video.size.height as u16);
    let [colour_primaries, transfer_characteristics, matrix_coefficients] =
        COLOUR_TAGS.map(u16::from);
    let codec = Avc1 {
        visual: Visual { data_reference_index: 1, width, height, ..Default::default() },
        avcc: Avcc::new(&video.sps, &video.pps).context(FAILED)?,
        colr: Some(Colr::Nclx {
            colour_primaries,
            transfer_characteristics,
            matrix_coefficients,
            full_range_flag: false,
        }),
        ..Default::default()
    };
    let ends = video.times.iter().skip(1).chain([&video.length]);
    let lengths = video.times.iter().zip(ends).map(|(&from, &to)| (ticks(to) - ticks(from)) as u32);
    let mut stbl = sample_table(codec.into(), lengths.collect(), video.sizes.clone(), offset);
    stbl.stss = Some(Stss { entries: video.key_frames.clone() });
    let mut trak = trak(1, b"vide", TIMESCALE, video.length, stbl);
    (trak.tkhd.width, trak.tkhd.height) = (width.into(), height.into());
    trak.mdia.minf.vmhd = Some(Default::default());
    Ok(trak)
}

fn audio_trak(audio: &AudioTrack, length: Duration, offset: u32) -> Trak {
    const MPEG4_AUDIO: u8 = 0x40;
    const AUDIO_STREAM: u8 = 5;
    const LOW_COMPLEXITY: u8 = 2;
    let dec_config = DecoderConfig {
        object_type_indication: MPEG4_AUDIO,
        stream_type: AUDIO_STREAM,
        max_bitrate: audio.bitrate,
        avg_bitrate: audio.bitrate,
        dec_specific: Some(DecoderSpecific {
            profile: LOW_COMPLEXITY,
            freq_index: rusty_aac::sf_index_for_rate(audio.rate).unwrap_or(0xF),
            chan_conf: 1,
            raw: rusty_aac::audio_specific_config_bytes(audio.rate, 1),
        }),
        ..Default::default()
    };
    let codec = Mp4a {
        audio: Audio {
            data_reference_index: 1,
            channel_count: 1,
            sample_size: 16,
            // The field cannot hold higher rates; players then go by the decoder's config.
            sample_rate: u16::try_from(audio.rate).unwrap_or(0).into(),
        },
        esds: Esds { es_desc: EsDescriptor { es_id: 2, dec_config, ..Default::default() } },
        btrt: None,
        taic: None,
    };
    let sizes = audio.packets.iter().map(|packet| packet.len() as u32).collect();
    let stbl = sample_table(codec.into(), vec![FRAME_SAMPLES; audio.packets.len()], sizes, offset);
    let mut trak = trak(2, b"soun", audio.rate, length, stbl);
    trak.tkhd.volume = 1.into();
    trak.mdia.minf.smhd = Some(Default::default());
    // Skips the encoder's delay, and the padding of the last packet.
    let edit = ElstEntry {
        segment_duration: ticks(length),
        media_time: Some(FRAME_SAMPLES.into()),
        media_rate: 1.into(),
    };
    trak.edts = Some(Edts { elst: Some(Elst { entries: vec![edit] }) });
    trak
}

/// All of a track's samples lie in one chunk at `offset`.
fn sample_table(codec: Codec, lengths: Vec<u32>, sizes: Vec<u32>, offset: u32) -> Stbl {
    let run = |run: &[u32]| SttsEntry { sample_count: run.len() as u32, sample_delta: run[0] };
    let samples_per_chunk = sizes.len() as u32;
    let chunk = StscEntry { first_chunk: 1, samples_per_chunk, sample_description_index: 1 };
    Stbl {
        stsd: Stsd { codecs: vec![codec] },
        stts: Stts { entries: lengths.chunk_by(u32::eq).map(run).collect() },
        stsc: Stsc { entries: vec![chunk] },
        stsz: Stsz { samples: StszSamples::Different { sizes } },
        stco: Some(Stco { entries: vec![offset] }),
        ..Default::default()
    }
}

fn trak(track_id: u32, handler: &[u8; 4], timescale: u32, length: Duration, stbl: Stbl) -> Trak {
    let run_ticks = |run: &SttsEntry| u64::from(run.sample_count) * u64::from(run.sample_delta);
    let duration = stbl.stts.entries.iter().map(run_ticks).sum();
    let in_this_file = DrefEntry::Url(Url { location: String::new() });
    let dinf = Dinf { dref: Dref { entries: vec![in_this_file] } };
    Trak {
        tkhd: Tkhd {
            track_id,
            duration: ticks(length),
            enabled: true,
            in_movie: true,
            ..Default::default()
        },
        mdia: Mdia {
            mdhd: Mdhd { timescale, duration, language: "und".into(), ..Default::default() },
            hdlr: Hdlr { handler: handler.into(), name: String::new() },
            minf: Minf { dinf, stbl, ..Default::default() },
        },
        ..Default::default()
    }
}
