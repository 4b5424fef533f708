//! `chela snap`, `clip`, `screenshot` and `record`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use chela_operator::media;
use chela_operator::nodes::{self, Selection};
use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::media::{
    CameraClip, CameraSnap, ClipParams, Picture, RecordParams, ScreenRecord, ScreenSnapshot,
    SnapParams, SnapshotParams, Video,
};
use chela_protocol::methods::NodeInfo;
use serde::Serialize;

use super::destination::Destination;
use super::progress::with_progress;
use super::targets::Targets;
use super::times::{delay, duration, millis};
use super::{Context, several, show, stop_on_signal};
use crate::output::print_json;

/// On top of a capture's own length: for the device to start, and for encoding and the upload.
const CAPTURE_GRACE: Duration = Duration::from_secs(90);
/// chela's nodes and OpenClaw's both stop a recording here.
const LONGEST_RECORDING: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
struct Target {
    #[command(flatten)]
    nodes: Targets,
    /// The file or folder to write to, or - for stdout [default: a new file in this folder]
    #[arg(short, long, value_name = "PATH", visible_alias = "out")]
    output: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Camera {
    /// Which way the camera looks
    #[arg(long, value_parser = ["front", "back"])]
    facing: Option<String>,
    /// A camera's id, as camera.list gives it
    #[arg(long, value_name = "ID")]
    device: Option<String>,
}

#[derive(clap::Args)]
struct Size {
    /// Scale the picture down to this many pixels across
    #[arg(long, value_name = "PIXELS", value_parser = clap::value_parser!(u32).range(1..))]
    max_width: Option<u32>,
    /// The JPEG quality, from 0 to 1
    #[arg(long, value_parser = quality)]
    quality: Option<f64>,
}

#[derive(clap::Args)]
pub struct SnapArgs {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    camera: Camera,
    #[command(flatten)]
    size: Size,
    /// How long the camera adjusts before the photo
    #[arg(long, value_name = "TIME", value_parser = delay)]
    delay: Option<Duration>,
}

#[derive(clap::Args)]
pub struct ClipArgs {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    camera: Camera,
    /// How long to record, up to 60s
    #[arg(short, long, value_name = "TIME", value_parser = duration, default_value = "3s")]
    duration: Duration,
    /// Record the microphone too
    #[arg(long)]
    audio: bool,
}

#[derive(clap::Args)]
pub struct ScreenshotArgs {
    #[command(flatten)]
    target: Target,
    /// Which screen, counted from 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    screen: u32,
    #[command(flatten)]
    size: Size,
    /// [default: png if the output's name ends so, else jpeg]
    #[arg(long, value_parser = ["jpeg", "png"])]
    format: Option<String>,
}

#[derive(clap::Args)]
pub struct RecordArgs {
    #[command(flatten)]
    target: Target,
    /// Which screen, counted from 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    screen: u32,
    /// How long to record, up to 60s
    #[arg(short, long, value_name = "TIME", value_parser = duration, default_value = "10s")]
    duration: Duration,
    /// Frames a second
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=60))]
    fps: u32,
    /// Record sound too
    #[arg(long)]
    audio: bool,
}

fn quality(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|q| (0.0..=1.0).contains(q)).ok_or("give a number from 0 to 1")
}

/// How long a recording of `asked` will be.
fn recording(asked: Duration) -> Duration {
    if asked > LONGEST_RECORDING {
        note!(
            "warning: a node records {} s at most, so this one will end there",
            LONGEST_RECORDING.as_secs()
        );
    }
    asked.min(LONGEST_RECORDING)
}

pub(super) async fn snap(args: SnapArgs, context: Context) -> anyhow::Result<ExitCode> {
    let params = SnapParams {
        facing: args.camera.facing.as_deref().map(Into::into),
        device_id: args.camera.device,
        max_width: args.size.max_width.map(Into::into),
        quality: args.size.quality,
        format: Some("jpg".into()),
        delay_ms: args.delay.map(millis),
    };
    save::<CameraSnap>("snap", args.target, params, args.delay.unwrap_or_default(), context).await
}

pub(super) async fn clip(args: ClipArgs, context: Context) -> anyhow::Result<ExitCode> {
    let length = recording(args.duration);
    let params = ClipParams {
        facing: args.camera.facing.as_deref().map(Into::into),
        device_id: args.camera.device,
        duration_ms: Some(millis(args.duration)),
        include_audio: Some(args.audio),
        format: Some("mp4".into()),
    };
    save::<CameraClip>("clip", args.target, params, length, context).await
}

pub(super) async fn screenshot(args: ScreenshotArgs, context: Context) -> anyhow::Result<ExitCode> {
    let extension = args.target.output.as_ref().and_then(|path| path.extension());
    let by_name =
        if extension.is_some_and(|e| e.eq_ignore_ascii_case("png")) { "png" } else { "jpeg" };
    let params = SnapshotParams {
        execution_id: None,
        screen_index: Some(args.screen.into()),
        max_width: args.size.max_width.map(Into::into),
        quality: args.size.quality,
        format: args.format.or(Some(by_name.into())),
    };
    save::<ScreenSnapshot>("screenshot", args.target, params, Duration::ZERO, context).await
}

pub(super) async fn record(args: RecordArgs, context: Context) -> anyhow::Result<ExitCode> {
    let length = recording(args.duration);
    let params = RecordParams {
        duration_ms: Some(millis(args.duration)),
        fps: Some(args.fps.into()),
        screen_index: Some(args.screen.into()),
        format: Some("mp4".into()),
        include_audio: Some(args.audio),
    };
    save::<ScreenRecord>("record", args.target, params, length, context).await
}

/// What `--json` says of a file, beside its path and size.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Capture {
    #[serde(skip)]
    base64: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    width: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    height: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    duration_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fps: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    has_audio: Option<bool>,
}

impl From<Picture> for Capture {
    fn from(Picture { base64, width, height, .. }: Picture) -> Self {
        Self { base64, width, height, ..Self::default() }
    }
}

impl From<Video> for Capture {
    fn from(Video { base64, duration_ms, fps, has_audio, .. }: Video) -> Self {
        Self { base64, duration_ms, fps, has_audio, ..Self::default() }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Saved {
    path: String,
    node_id: String,
    format: &'static str,
    bytes: usize,
    #[serde(flatten)]
    capture: Capture,
}

async fn save<C: Command<Result: Into<Capture>>>(
    kind: &str,
    target: Target,
    params: C::Params,
    length: Duration,
    context: Context,
) -> anyhow::Result<ExitCode> {
    // Checked first, so that a bad path does not cost a recording.
    let destination = Destination::check(target.output, context.json)?;
    let session = context.session(&[Scope::Write]).await?;
    let known = nodes::candidates(&session, target.nodes.node.as_deref().as_slice()).await?;
    let (selection, stop) = (target.nodes.select(&session, &known).await?, stop_on_signal()?);
    let take = async |node: &NodeInfo| {
        let taken = session.invoke::<C>(node, &params, length + CAPTURE_GRACE, &stop).await?;
        anyhow::Ok::<Capture>(taken.into())
    };
    let node = match (selection, &destination) {
        (Selection::One(node), _) => node,
        (Selection::Many(selected), Destination::Folder(folder)) => {
            let targets = several::offering(&selected, C::NAME)?;
            let work = async |node: &NodeInfo| {
                keep(take(node).await?, node, kind, length, Destination::Folder(folder.clone()))
            };
            let print = |_: &NodeInfo, saved: &Option<Saved>| {
                saved.iter().for_each(|saved| say!("{}", saved.path));
            };
            return several::run(&targets, context.json, &stop, work, print).await;
        }
        (Selection::Many(_), _) => anyhow::bail!(
            "a list, a pattern, --label and --all give a file for each node; name a folder with --output"
        ),
    };
    let capture = with_progress(C::NAME, node, length, take(node)).await?;
    match keep(capture, node, kind, length, destination)? {
        Some(saved) if context.json => print_json(&saved)?,
        Some(saved) => say!("{}", saved.path),
        None => {}
    }
    Ok(ExitCode::SUCCESS)
}

/// Writes the capture. `None` means that it went to stdout.
fn keep(
    mut capture: Capture,
    node: &NodeInfo,
    kind: &str,
    length: Duration,
    destination: Destination,
) -> anyhow::Result<Option<Saved>> {
    let media = media::decode(&std::mem::take(&mut capture.base64))?;
    if let Some(got) = capture.duration_ms.map(Duration::from_millis)
        && got + Duration::from_secs(1) < length
    {
        note!("warning: {} recorded {got:.1?} of the {length:.1?} asked for", show::node(node));
    }
    if let Some(extension) = destination.misleading_extension(&media) {
        let format = media.extension;
        note!(
            "warning: the file's name ends in .{extension}, but its content is {format}; rename it to .{format}"
        );
    }
    Ok(destination.write(&media, nodes::label(node), kind)?.map(|path| Saved {
        path: path.to_string_lossy().into(),
        node_id: node.node_id.clone(),
        format: media.extension,
        bytes: media.bytes.len(),
        capture,
    }))
}
