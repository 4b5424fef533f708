//! What the agent can ask of a helper process, and what comes back.

use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// A request with the type of its answer.
pub trait Job: Into<AnyJob> {
    type Output: Serialize + DeserializeOwned;
}

/// Takes each fix that a provider finds.
pub(crate) type FixSink<'a> = &'a dyn Fn(Fix);

macro_rules! jobs {
    ($($job:ident -> $output:ty,)*) => {
        #[derive(Debug, Serialize, Deserialize)]
        pub enum AnyJob {
            $($job($job),)*
        }

        $(
            impl Job for $job {
                type Output = $output;
            }

            impl From<$job> for AnyJob {
                fn from(job: $job) -> Self {
                    Self::$job(job)
                }
            }
        )*
    };
}

jobs! {
    ListCameras -> Vec<Camera>,
    ProbeScreen -> String,
    ProbeMicrophone -> String,
    TakePicture -> PictureFacts,
    RecordVideo -> VideoFacts,
    Locate -> Fix,
    ReadConsent -> crate::Consent,
    Notify -> (),
    ProbeInput -> String,
    Drive -> (),
    LetGo -> (),
}

/// A job's result.
#[derive(Debug)]
pub struct Answer<T> {
    pub output: T,
    /// The encoded picture or video, for the jobs that make one.
    pub media: Vec<u8>,
}

/// Lists the system's cameras without starting any.
#[derive(Debug, Serialize, Deserialize)]
pub struct ListCameras;

/// Says in words how the screen would be captured, without capturing it.
#[derive(Debug, Serialize, Deserialize)]
pub struct ProbeScreen(pub Desktop);

/// Names the default microphone without recording from it.
#[derive(Debug, Serialize, Deserialize)]
pub struct ProbeMicrophone;

/// Says what the user has told the system about a device, without using the device.
#[derive(Debug, Serialize, Deserialize)]
pub struct ReadConsent {
    pub permission: crate::Permission,
    /// Has the system ask the user first, if it has not yet, and waits for the answer.
    pub may_ask: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Camera {
    pub id: String,
    pub name: String,
    pub position: Option<Position>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Position {
    Front,
    Back,
}

/// Where pictures come from.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Input {
    /// One of [`ListCameras`]. Without a `format`, the best that it offers is used.
    Camera {
        id: String,
        format: Option<PixelFormat>,
    },
    /// A program that writes one JPEG or PNG to its standard output.
    Command(Vec<String>),
    Screen {
        desktop: Desktop,
        index: u32,
    },
}

/// What a camera can deliver, from the most wanted to the least.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PixelFormat {
    Yuyv,
    Nv12,
    Rgb,
    Bgr,
    Mjpeg,
    Grey,
}

/// How to reach a Linux desktop. Other systems have only one way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Desktop {
    /// `None` tries each in turn.
    pub backend: Option<ScreenBackend>,
    /// An X display or a Wayland socket, in place of the session's own.
    pub display: Option<String>,
    pub xauthority: Option<PathBuf>,
    /// Keeps the desktop portal's restore token.
    pub consent_file: PathBuf,
}

impl Desktop {
    /// An empty file that is there while something may be held.
    pub(crate) fn input_mark(&self) -> PathBuf {
        self.consent_file.with_file_name("input-in-use")
    }
}

/// Says in words how the mouse and keyboard would be worked, without touching them.
#[derive(Debug, Serialize, Deserialize)]
pub struct ProbeInput(pub Desktop);

/// Takes actions for a [`crate::input::Driver`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Drive(pub(crate) Desktop);

/// Lets go of every key and button.
#[derive(Debug, Serialize, Deserialize)]
pub struct LetGo(pub(crate) Desktop);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ScreenBackend {
    X11,
    Wlr,
    Portal,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TakePicture {
    pub input: Input,
    /// How long a camera runs before the picture is taken.
    pub delay: Duration,
    pub max_width: Option<u32>,
    pub max_height: Option<u32>,
    pub format: PictureFormat,
    pub max_bytes: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum PictureFormat {
    /// `quality` is from 1 to 100.
    Jpeg {
        quality: u8,
    },
    Png,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PictureFacts {
    pub width: u32,
    pub height: u32,
    /// The size before scaling.
    pub source_size: (u32, u32),
    /// Where the screen is on a desktop that numbers its screens anew in each session.
    pub origin: Option<(i32, i32)>,
    pub captured_at_ms: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RecordVideo {
    pub input: Input,
    pub duration: Duration,
    pub fps: f64,
    pub with_audio: bool,
    pub max_bytes: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct VideoFacts {
    pub has_audio: bool,
    /// Why the clip is silent although audio was asked for.
    pub audio_problem: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Locate {
    /// All are asked at once.
    pub providers: Vec<Provider>,
    pub accuracy: Accuracy,
    pub max_age: Option<Duration>,
    pub timeout: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Provider {
    /// gpsd at this `host:port`.
    Gpsd(String),
    /// GeoClue, Core Location or the Windows location service.
    System,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Accuracy {
    Coarse,
    Balanced,
    Precise,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Fix {
    pub lat: f64,
    pub lon: f64,
    pub accuracy_meters: Option<f64>,
    pub altitude_meters: Option<f64>,
    pub speed_mps: Option<f64>,
    pub heading_deg: Option<f64>,
    /// When the fix was made, in milliseconds since the Unix epoch.
    pub at_ms: u64,
    pub origin: Origin,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    Gps,
    Wifi,
    Cell,
    #[default]
    Unknown,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Notify {
    pub title: String,
    pub body: String,
    pub urgency: Urgency,
    pub silent: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Urgency {
    Low,
    Normal,
    Critical,
}
