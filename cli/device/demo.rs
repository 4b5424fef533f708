//! The whole round in one process and a temporary home, told step by step.

use std::path::PathBuf;
use std::process::ExitCode;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, bail};
use chela_agent::identity::KeyStoreChoice;
use chela_agent::status::{State, Status};
use chela_agent::{Config, Node};
use chela_capabilities::devices::Device;
use chela_capabilities::system::ExecMode;
use chela_host::{Home, facts, files, signals};
use chela_operator::pairing::{self, Reviewer, Terms};
use chela_operator::pending::{self, Request};
use chela_operator::{Session, media, nodes};
use chela_protocol::access::Scope;
use chela_protocol::commands::Command;
use chela_protocol::commands::computer::{ActParams, ComputerAct, ComputerAction};
use chela_protocol::commands::location::LocationGet;
use chela_protocol::commands::media::{CameraSnap, RecordParams, ScreenRecord, ScreenSnapshot};
use chela_protocol::commands::system::{RunParams, SystemRun, command_text};
use chela_protocol::methods::NodeInfo;
use serde::Serialize;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::connection::Login;
use crate::gateway::start_embedded;
use crate::node_flags::named;
use crate::output::{print_json, printable};
use crate::runtime::block_on;

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    /// Also try any of camera, screen, mic, location and input
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = named::<Device>)]
    enable: Vec<Device>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Story {
    home: PathBuf,
    steps: Vec<Step>,
    #[serde(skip)]
    is_told_live: bool,
}

#[derive(Serialize)]
struct Step {
    step: String,
    ok: bool,
    detail: String,
}

impl Story {
    fn tell(&mut self, step: impl ToString, outcome: anyhow::Result<String>) {
        let (step, ok) = (step.to_string(), outcome.is_ok());
        let detail = outcome.unwrap_or_else(|error| format!("not available: {error:#}"));
        if self.is_told_live {
            say!("{step:9} {}", printable(&detail));
        }
        self.steps.push(Step { step, ok, detail });
    }
}

impl Reviewer for Story {
    async fn review(&mut self, _: &Request) -> bool {
        true
    }

    fn granted(&mut self, request: &Request) {
        let detail = match request {
            Request::Commands(asked) => {
                format!("the operator approved its commands: {}", asked.commands.join(", "))
            }
            _ => format!(
                "the new device was refused, until the operator approved request {}",
                request.id()
            ),
        };
        self.tell("pairing", Ok(detail));
    }
}

/// `own_home` lends its camera, screen and location settings, and is not written to.
pub fn run(args: &Args, own_home: Option<&Home>) -> anyhow::Result<ExitCode> {
    let folder = tempfile::Builder::new()
        .prefix("chela-demo-")
        .tempdir()
        .context("cannot make a temporary folder")?
        .keep();
    let home = Home::at(&folder);
    files::restrict_to_owner(&folder)?;
    if let Some(own_home) = own_home.filter(|_| !args.enable.is_empty()) {
        Config::copy_device_tables(own_home, &home)?;
    }
    let mut story = Story { home: folder, steps: Vec::new(), is_told_live: !args.json };
    crate::logging::keep_to_warnings();
    block_on(stage(args, &home, &mut story))?;
    story.tell(
        "files",
        Ok(format!("{} has the key, the audit log and any media", story.home.display())),
    );
    if args.json {
        print_json(&story)?;
    } else {
        note!("\nNext: `chela run --local` here, then `chela nodes` in another terminal.");
    }
    Ok(ExitCode::SUCCESS)
}

/// Keeps a gateway and a node running for as long as the tour takes.
async fn stage(args: &Args, home: &Home, story: &mut Story) -> anyhow::Result<()> {
    let interrupted = signals::stop_requested()?;
    let gateway = start_embedded(home, Some(0), None).await?;
    story.tell("gateway", Ok(format!("listening on {}", gateway.url)));

    let mut settings = Config::default();
    settings.exec = Some(ExecMode::Full);
    settings.enable = Some(args.enable.clone());
    settings.key_store = Some(KeyStoreChoice::File);
    let node = Node::new(home, settings, None)?;
    story.tell("identity", Ok(format!("a new Ed25519 key, with device id {}", node.device_id())));

    let (status, done) = (node.watch_status(), CancellationToken::new());
    let visit = async {
        let _stops_the_node = done.drop_guard_ref();
        tokio::select! {
            outcome = tour(args, home, status, story) => outcome,
            () = interrupted => bail!("interrupted"),
        }
    };
    let (served, toured) = tokio::join!(node.run(done.cancelled()), visit);
    gateway.stop().await;
    served?;
    toured
}

async fn tour(
    args: &Args,
    home: &Home,
    status: watch::Receiver<Status>,
    story: &mut Story,
) -> anyhow::Result<()> {
    let mut session = Session::open(Rc::new(Login::of_home(home)?), &Scope::ALL).await?;
    let node = pair(&mut session, status, story).await?;
    let operator = Operator { session, node, home };
    story.tell("command", Ok(operator.run_a_command().await?));
    for &device in &args.enable {
        let outcome = match device {
            Device::Camera => operator.take_a_photo().await,
            Device::Screen => operator.record_the_screen(false).await,
            Device::Mic if args.enable.contains(&Device::Screen) => {
                operator.record_the_screen(true).await
            }
            Device::Mic => {
                Err(anyhow::anyhow!("sound comes as part of a recording; use --enable screen,mic"))
            }
            Device::Location => operator.locate().await,
            Device::Input if args.enable.contains(&Device::Screen) => {
                operator.move_the_pointer().await
            }
            Device::Input => {
                Err(anyhow::anyhow!("the mouse goes by a screenshot; use --enable screen,input"))
            }
        };
        story.tell(device, outcome);
    }
    Ok(())
}

async fn pair(
    session: &mut Session,
    mut status: watch::Receiver<Status>,
    story: &mut Story,
) -> anyhow::Result<NodeInfo> {
    let asked = status.wait_for(|status| status.state != State::Connecting);
    let status =
        tokio::time::timeout(PATIENCE, asked).await.context("the node did not start")??.clone();
    let (Some(request_id), Some(device_id)) = (&status.request_id, &status.device_id) else {
        bail!("the node did not ask to be paired: {}", status.summary());
    };
    let requests = pending::list(session).await?;
    let terms = Terms { patience: PATIENCE, always: false };
    pairing::approve(session, pending::find(&requests, request_id)?, terms, story).await?;
    Ok(nodes::resolve(session, device_id).await?)
}

struct Operator<'a> {
    session: Session,
    node: NodeInfo,
    home: &'a Home,
}

impl Operator<'_> {
    async fn invoke<C: Command>(&self, params: C::Params) -> anyhow::Result<C::Result> {
        if !self.node.commands.iter().any(|command| command == C::NAME) {
            bail!("this build of chela has no back end for {} here", C::NAME);
        }
        Ok(self
            .session
            .invoke::<C>(&self.node, &params, PATIENCE, &CancellationToken::new())
            .await?)
    }

    async fn run_a_command(&self) -> anyhow::Result<String> {
        let words: &[&str] = match facts::PLATFORM.0 {
            "windows" => &["cmd.exe", "/c", "echo Hello from chela"],
            _ => &["echo", "Hello from chela"],
        };
        let command = Vec::from_iter(words.iter().map(|&word| String::from(word)));
        let text = command_text(&command);
        let result = self.invoke::<SystemRun>(RunParams { command, ..Default::default() }).await?;
        if !result.success {
            bail!("`{text}` failed: {}", result.error.unwrap_or(result.stderr));
        }
        Ok(format!("`{text}` ran on the node and printed: {}", result.stdout.trim_end()))
    }

    async fn take_a_photo(&self) -> anyhow::Result<String> {
        self.keep("photo", &self.invoke::<CameraSnap>(Default::default()).await?.base64)
    }

    async fn record_the_screen(&self, with_sound: bool) -> anyhow::Result<String> {
        let params = RecordParams {
            duration_ms: Some(2000.0),
            include_audio: Some(with_sound),
            ..Default::default()
        };
        let video = self.invoke::<ScreenRecord>(params).await?;
        if with_sound && video.has_audio != Some(true) {
            bail!("the recording came without sound; `chela doctor --enable mic` says why");
        }
        self.keep(if with_sound { "screen-with-sound" } else { "screen" }, &video.base64)
    }

    async fn move_the_pointer(&self) -> anyhow::Result<String> {
        let picture = self.invoke::<ScreenSnapshot>(Default::default()).await?;
        let middle = |side: Option<u32>| side.map(|side| f64::from(side / 2));
        self.invoke::<ComputerAct>(ActParams {
            x: middle(picture.width),
            y: middle(picture.height),
            display_frame_id: picture.display_frame_id,
            ..ActParams::new(ComputerAction::MouseMove)
        })
        .await?;
        Ok("the pointer is now in the middle of the screen".into())
    }

    async fn locate(&self) -> anyhow::Result<String> {
        let fix = self.invoke::<LocationGet>(Default::default()).await?;
        Ok(format!("latitude {}, longitude {}", fix.lat, fix.lon))
    }

    fn keep(&self, name: &str, base64: &str) -> anyhow::Result<String> {
        let media = media::decode(base64)?;
        let path = self.home.state_dir().join(name).with_extension(media.extension);
        files::write_private(&path, &media.bytes)?;
        Ok(format!("{} ({} KiB)", path.display(), media.bytes.len().div_ceil(1024)))
    }
}
