//! The operator's commands: arguments, prompts and output.

mod access;
pub mod allowlist;
mod approve;
mod call;
mod capture;
mod console;
mod copy;
mod destination;
mod exec;
mod exit_codes;
mod handover;
mod history;
mod invite;
mod joint;
mod label;
mod locate;
mod login;
mod mcp;
mod nodes;
mod pending;
mod progress;
mod prompt;
mod question;
mod request;
mod several;
pub mod show;
mod signals;
mod stdin;
mod targets;
mod times;
mod watch;

use std::process::ExitCode;
use std::rc::Rc;

use chela_client::Connection;
use chela_host::Home;
use chela_operator::{Dial, DialError, Session};
use chela_protocol::access::Scope;
use chela_protocol::methods::TokenRotated;
use exit_codes::INTERRUPTED;
use futures_util::future::LocalBoxFuture;
use signals::stop_on_signal;
use times::{MAX_DURATION, duration};

use crate::connection::{GatewayArgs, Login, LoginError};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the gateway's nodes, or describe one
    Nodes(With<nodes::NodesArgs>),
    /// List the devices, command sets and commands that wait for approval
    Pending(With<pending::PendingArgs>),
    /// Approve what waits; a new device is taken through both stages of pairing
    Approve(With<approve::ApproveArgs>),
    /// Refuse what waits
    Reject(With<approve::RejectArgs>),
    /// Make a code that pairs new devices or logs an operator in; list or end such codes
    Invite(Box<invite::InviteArgs>),
    /// Become an operator of a gateway, with a code from `chela invite --operator`
    Login(With<login::LoginArgs>),
    /// Open the web console, or print a link that logs a browser in once
    Console(With<console::Args>),
    /// List the operators, with their scopes and the nodes that they are limited to
    Operators(With<access::OperatorsArgs>),
    /// Set, remove or print the labels of nodes
    Label(With<label::LabelArgs>),
    /// Give a node a name
    Rename(With<label::RenameArgs>),
    /// Replace a device's token
    Rotate(With<access::DeviceArgs>),
    /// Withdraw a device's token and close its links
    Revoke(With<access::RevokeArgs>),
    /// Run a program on one node or many
    Exec(With<exec::Args>),
    /// Open a terminal on a node
    Shell(With<exec::shell::Args>),
    /// List the programs that run on nodes, and the latest that ran detached
    Jobs(With<exec::jobs::ListArgs>),
    /// Follow the output of a job
    Attach(With<exec::jobs::AttachArgs>),
    /// End a job
    Cancel(With<exec::jobs::CancelArgs>),
    /// Copy files and folders to, from or between nodes
    Cp(With<copy::Args>),
    /// Take a photo with a node's camera
    Snap(With<capture::SnapArgs>),
    /// Record a video with a node's camera
    Clip(With<capture::ClipArgs>),
    /// Take a picture of a node's screen
    Screenshot(With<capture::ScreenshotArgs>),
    /// Record a video of a node's screen
    Record(With<capture::RecordArgs>),
    /// Print where a node is
    Locate(With<locate::LocateArgs>),
    /// Give an AI assistant the nodes, as an MCP server on stdin and stdout
    Mcp(mcp::Args),
    /// Show who ran or captured what, where, who approved it and how it ended
    History(With<history::Args>),
    /// Follow the gateway's events
    Watch(With<watch::Args>),
    /// Call any method of the gateway
    Call(With<call::Args>),
}

// A command's own arguments, and those that all operator commands share.
#[derive(clap::Args)]
pub struct With<A: clap::Args> {
    #[command(flatten)]
    own: A,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    gateway: GatewayArgs,
}

struct Context {
    dialer: Rc<dyn Dial>,
    json: bool,
}

impl Context {
    async fn session(&self, scopes: &[Scope]) -> anyhow::Result<Session> {
        Ok(Session::open(self.dialer.clone(), scopes).await?)
    }
}

pub fn run(command: Command, home: &Home) -> anyhow::Result<ExitCode> {
    match command {
        Command::Nodes(args) => args.run(home, nodes::run),
        Command::Pending(args) => args.run(home, pending::run),
        Command::Approve(args) => args.run(home, approve::approve),
        Command::Reject(args) => args.run(home, approve::reject),
        Command::Invite(args) => invite::run(*args, home),
        Command::Login(args) => login::run(args, home),
        Command::Console(args) => console::run(args, home),
        Command::Operators(args) => args.run(home, access::operators),
        Command::Label(args) => args.run(home, label::label),
        Command::Rename(args) => args.run(home, label::rename),
        Command::Rotate(args) => args.run(home, access::rotate),
        Command::Revoke(args) => args.run(home, access::revoke),
        Command::Exec(args) => Ok(args.run(home, exec::run).unwrap_or_else(exec::fail)),
        Command::Shell(args) => Ok(args.run(home, exec::shell::run).unwrap_or_else(exec::fail)),
        Command::Jobs(args) => args.run(home, exec::jobs::list),
        Command::Attach(args) => Ok(args.run(home, exec::jobs::attach).unwrap_or_else(exec::fail)),
        Command::Cancel(args) => args.run(home, exec::jobs::cancel),
        Command::Cp(args) => args.run(home, copy::run),
        Command::Snap(args) => args.run(home, capture::snap),
        Command::Clip(args) => args.run(home, capture::clip),
        Command::Screenshot(args) => args.run(home, capture::screenshot),
        Command::Record(args) => args.run(home, capture::record),
        Command::Locate(args) => args.run(home, locate::run),
        Command::Mcp(args) => mcp::run(args, home),
        Command::History(args) => args.run(home, history::run),
        Command::Watch(args) => args.run(home, watch::run),
        Command::Call(args) => args.run(home, call::run),
    }
}

impl<A: clap::Args> With<A> {
    fn run(
        self,
        home: &Home,
        command: impl AsyncFnOnce(A, Context) -> anyhow::Result<ExitCode>,
    ) -> anyhow::Result<ExitCode> {
        let dialer = Rc::new(Login::open(home, &self.gateway)?);
        let outcome =
            crate::runtime::block_on(command(self.own, Context { dialer, json: self.json }));
        outcome.or_else(|error| match error.downcast_ref() {
            Some(chela_operator::Error::Cancelled | chela_operator::Error::CancelUnconfirmed) => {
                note!("{error}");
                Ok(INTERRUPTED.into())
            }
            _ => Err(error),
        })
    }
}

impl Dial for Login {
    fn dial<'a>(
        &'a self,
        scopes: &'a [Scope],
        caps: &'a [&'a str],
    ) -> LocalBoxFuture<'a, Result<Connection, DialError>> {
        Box::pin(async move {
            let failed = |error: LoginError| DialError {
                message: error.to_string(),
                lasting: !error.is_transient(),
            };
            self.connect(scopes, caps).await.map_err(failed)
        })
    }

    fn keep_token(&self, rotated: &TokenRotated) -> Result<bool, DialError> {
        let failed = |error: LoginError| DialError { message: error.to_string(), lasting: true };
        self.keep_rotated(rotated).map_err(failed)
    }
}
