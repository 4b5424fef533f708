//! Reads results with ffmpeg, which shares no code with what wrote them.

use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chela_testkit::Value;
use tempfile::NamedTempFile;

pub type Rgb = [u8; 3];

pub struct Media {
    file: NamedTempFile,
    pub bytes: Vec<u8>,
    /// ffprobe's report.
    pub probe: Value,
}

pub struct Picture {
    pub width: usize,
    pixels: Vec<Rgb>,
}

fn output_of(command: &mut Command) -> Vec<u8> {
    let output = command.output().expect("ffmpeg is missing; `make test` installs it");
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && complaints.is_empty(), "{command:?}: {complaints}");
    output.stdout
}

impl Media {
    pub fn of(result: &Value) -> Self {
        let bytes = STANDARD.decode(result["base64"].as_str().unwrap()).unwrap();
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, &bytes).unwrap();
        let options = ["-v", "error", "-of", "json", "-show_streams", "-show_format"];
        let probe = output_of(Command::new("ffprobe").args(options).arg(file.path()));
        Self { file, bytes, probe: serde_json::from_slice(&probe).unwrap() }
    }

    pub fn video(&self) -> &Value {
        &self.probe["streams"][0]
    }

    pub fn size(&self) -> (u64, u64) {
        (self.video()["width"].as_u64().unwrap(), self.video()["height"].as_u64().unwrap())
    }

    pub fn seconds(&self) -> f64 {
        self.probe["format"]["duration"].as_str().unwrap().parse().unwrap()
    }

    fn decode(&self, options: &str) -> Vec<u8> {
        let mut ffmpeg = Command::new("ffmpeg");
        output_of(ffmpeg.args(["-v", "error", "-i"]).arg(self.file.path()).args(options.split(' ')))
    }

    /// The frames as stored, without the repeats of a constant rate.
    pub fn frames(&self) -> Vec<Picture> {
        let (width, height) = self.size();
        let exact =
            "-sws_flags accurate_rnd+full_chroma_int -vsync passthrough -enc_time_base 1:1000";
        let raw = self.decode(&format!("{exact} -pix_fmt rgb24 -f rawvideo -"));
        let frames = raw.as_chunks().0.chunks((width * height) as usize);
        frames.map(|pixels| Picture { width: width as usize, pixels: pixels.to_vec() }).collect()
    }

    pub fn first_frame(&self) -> Picture {
        self.frames().remove(0)
    }

    /// The pitch of the sound in Hz, from the usual distance between its rising zero crossings.
    pub fn tone(&self) -> f64 {
        let raw = self.decode("-vn -ac 1 -ar 48000 -f s16le -");
        let samples: Vec<_> = raw.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect();
        assert!(samples.iter().any(|&sample| sample > 8000), "the sound is too quiet");
        let rises: Vec<_> =
            (1..samples.len()).filter(|&i| samples[i - 1] < 0 && samples[i] >= 0).collect();
        let mut periods: Vec<_> = rises.windows(2).map(|pair| pair[1] - pair[0]).collect();
        periods.sort();
        48_000.0 / periods[periods.len() / 2] as f64
    }
}

impl Picture {
    pub fn at(&self, x: usize, y: usize) -> Rgb {
        self.pixels[y * self.width + x]
    }

    pub fn shows(&self, x: usize, y: usize, colour: Rgb) -> bool {
        self.at(x, y).iter().zip(colour).all(|(have, want)| have.abs_diff(want) <= 6)
    }

    #[track_caller]
    pub fn assert_shows(&self, x: usize, y: usize, colour: Rgb) {
        assert!(self.shows(x, y, colour), "{:?} at {x},{y} is not {colour:?}", self.at(x, y));
    }
}
