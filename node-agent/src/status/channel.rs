//! Both ends of the local channel: one byte of question, and the status as JSON in answer.

use std::io;
use std::time::Duration;

use chela_host::Home;
use chela_host::control::Listener;
use chela_host::facts::AS_ADMINISTRATOR;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, watch};

use super::exchange::talk;
use super::{State, Status, devices};
use crate::dispatch::Commands;
use crate::redial_signal::{Reason, Stir};

const ASK: u8 = b'?';
const RETRY_NOW: u8 = b'!';
/// Askers that wait for the devices to be checked. A further one is hung up on.
const MAX_WAITING_CHECKS: usize = 1;

/// Asks the agent that runs in `home`.
pub async fn ask(home: &Home) -> Status {
    exchange(home, ASK).await
}

/// Tells the agent in `home`, if there is one, to dial anew with the settings as they are now.
pub async fn retry_now(home: &Home) -> Status {
    exchange(home, RETRY_NOW).await
}

async fn exchange(home: &Home, request: u8) -> Status {
    let silent = |cause: String, step: &str| Status::new(State::NotResponding).because(cause, step);
    let restart = "restart it, with `chela service restart` if it is a service";
    match tokio::time::timeout(Duration::from_secs(10), talk(home, request)).await {
        Ok(Ok(Some(status))) => status,
        Ok(Ok(None)) => Status::new(State::NotRunning).because(
            format!("no node runs in {}", home.state_dir().display()),
            "start one with `chela run`, or `chela service start` if it is installed",
        ),
        Ok(Err(error)) if error.kind() == io::ErrorKind::PermissionDenied => silent(
            format!("cannot ask the node: {error}"),
            &format!("run this as the node's user, or {AS_ADMINISTRATOR}"),
        ),
        Ok(Err(error)) => silent(format!("cannot ask the node: {error}"), restart),
        Err(_) => silent("the node did not answer in 10 s".into(), restart),
    }
}

/// Answers `chela status` and `chela doctor`, one asker at a time, for ever.
pub(crate) async fn answer_questions(
    status: watch::Receiver<Status>,
    commands: &Commands,
    listener: &mut Listener,
    stir: &Stir,
) -> std::convert::Infallible {
    const PATIENCE: Duration = Duration::from_secs(1);
    let (checks, mut waiting_checks) = mpsc::channel(MAX_WAITING_CHECKS);
    let accept = async {
        loop {
            let Ok(mut channel) = listener.accept().await else {
                // Most likely the descriptors have run out, which takes time to pass.
                tokio::time::sleep(PATIENCE).await;
                continue;
            };
            let answer = async {
                let request = channel.read_u8().await?;
                if let Some(prompts) = devices::prompts_of(request) {
                    let _ = checks.try_send((channel, prompts));
                    return Ok(());
                }
                if request == RETRY_NOW {
                    stir.raise(Reason::SettingsChanged);
                }
                let json = serde_json::to_vec(&status.borrow().clone().with_settings(commands))?;
                channel.write_all(&json).await
            };
            let _ = tokio::time::timeout(PATIENCE, answer).await;
        }
    };
    // A check can wait a minute for the user, and `chela status` must not.
    let check = async {
        while let Some((channel, prompts)) = waiting_checks.recv().await {
            Box::pin(devices::answer(channel, prompts, commands)).await;
        }
    };
    tokio::join!(accept, check).0
}
