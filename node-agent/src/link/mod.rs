//! Getting connected to a gateway, and staying so.

pub(crate) mod connector;
pub(crate) mod enrolment;
pub(crate) mod login;
pub(crate) mod new_login;
mod publish;
pub(crate) mod retry;
pub(crate) mod session;

use chela_client::{Challenged, ConnectError, Target};
use chela_host::facts;
use chela_protocol::access::Role;
use chela_protocol::connect::{ClientInfo, ConnectParams};
use chela_protocol::{MAX_PROTOCOL, MIN_PROTOCOL};

use crate::config::Gateway;

/// The start of `connect`. OpenClaw takes the id and mode from closed lists.
fn greeting(role: Role) -> ConnectParams {
    let (id, mode) = match role {
        Role::Node => ("node-host", "node"),
        Role::Operator => ("cli", "cli"),
    };
    let (platform, family) = facts::PLATFORM;
    ConnectParams {
        min_protocol: MIN_PROTOCOL,
        max_protocol: MAX_PROTOCOL,
        role,
        client: ClientInfo {
            id: id.into(),
            mode: mode.into(),
            version: concat!("chela/", env!("CARGO_PKG_VERSION")).into(),
            platform: platform.into(),
            device_family: Some(family.into()),
            display_name: facts::host_name(),
            ..Default::default()
        },
        ..Default::default()
    }
}

/// Opens the first of the gateway's addresses that answers. Each has a head start over the next,
/// so a dead one costs little. When none answers, the first one's error is the one reported.
pub(crate) async fn reach(gateway: &Gateway) -> Result<(Challenged, &Target), ConnectError> {
    use futures_util::StreamExt;
    const HEAD_START: std::time::Duration = std::time::Duration::from_millis(300);

    let attempt = |(place, target)| async move {
        if place > 0 {
            tokio::time::sleep(HEAD_START * place).await;
        }
        (place, target, Challenged::open(target).await)
    };
    let mut attempts: futures_util::stream::FuturesUnordered<_> =
        (0u32..).zip(gateway.targets()).map(attempt).collect();
    let mut failure = ConnectError::Stalled("connection");
    while let Some((place, target, outcome)) = attempts.next().await {
        match outcome {
            Ok(challenged) => return Ok((challenged, target)),
            Err(error) if place == 0 => failure = error,
            Err(_) => {}
        }
    }
    Err(failure)
}
