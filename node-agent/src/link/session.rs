//! Serving one admitted link until it ends.

use std::sync::Arc;
use std::time::Duration;

use chela_capabilities::devices;
use chela_client::{Client, Connection, LinkEnd, ReceivedEvent};
use chela_protocol::commands::NodeReport;
use chela_protocol::commands::device::NodeSettings;
use chela_protocol::connect::HelloOk;
use chela_protocol::events::{
    EventKind, NodeInvokeCancel, NodeInvokeRequest, NodePairRequested, NodePairResolved,
};
use chela_protocol::methods::{NodeEvent, NodeEventParams};
use tokio::time::MissedTickBehavior;

use super::connector::Admitted;
use super::publish::publish;
use crate::dispatch::{Commands, Dispatcher, Link};
use crate::redial_signal::{Reason, Stir};
use crate::status::Reporter;

const HOST_STATS_EVERY: Duration = Duration::from_secs(60);
/// Until the answer has come, and the thread that gathered the figures has ended.
const REPORT_SETTLES: Duration = Duration::from_secs(2);
/// The first protocol whose gateways take host stats.
const HOST_STATS_PROTOCOL: u32 = 4;
/// For events other than invokes, which can take many times their text once they are parsed.
const MAX_NOTICE_BYTES: usize = 256 * 1024;

pub(crate) struct Ended {
    pub why: LinkEnd,
    pub was_used: bool,
}

pub(crate) async fn serve(
    admitted: Admitted,
    dispatcher: &Arc<Dispatcher>,
    reporter: &Reporter,
    stir: &Stir,
) -> Ended {
    let Admitted {
        connection: Connection { hello, client, mut events }, endpoint, secrets, ..
    } = admitted;
    let link = dispatcher.attach(&client, &hello, &endpoint, secrets);
    let mut was_used = false;
    let receive = async {
        loop {
            match events.next().await {
                Ok(event) => was_used |= handle(event, &link, dispatcher, reporter).await,
                Err(why) => return why,
            }
        }
    };
    let probe = async {
        loop {
            match stir.next().await {
                Reason::Woke => client.probe(),
                Reason::SettingsChanged => client.close().await,
            }
        }
    };
    let commands = &dispatcher.commands;
    let publish = async { Box::pin(publish(&commands.offers, &client, &hello)).await };
    let why = tokio::select! {
        why = receive => why,
        never = probe => never,
        never = publish, if commands.has_offers() => match never {},
        never = report(&client, &hello, commands), if hello.protocol >= HOST_STATS_PROTOCOL => never,
    };
    dispatcher.detach(&link);
    Ended { why, was_used }
}

/// Returns whether the event was an invoke.
async fn handle(
    event: ReceivedEvent,
    link: &Arc<Link>,
    dispatcher: &Arc<Dispatcher>,
    reporter: &Reporter,
) -> bool {
    if event.name() == NodeInvokeRequest::NAME {
        let payload = event.0.payload.map(Box::<str>::from).unwrap_or_default();
        dispatcher.accept(payload.into(), link).await;
        return true;
    }
    if event.0.payload.as_ref().is_some_and(|payload| payload.get().len() > MAX_NOTICE_BYTES) {
        tracing::debug!("ignored an event of over {MAX_NOTICE_BYTES} bytes");
    } else if let Some(Ok(cancel)) = event.payload::<NodeInvokeCancel>() {
        dispatcher.cancel(&cancel.invoke_id, link);
    } else if let Some(Ok(request)) = event.payload::<NodePairRequested>() {
        reporter.commands_await_approval(&request);
    } else if let Some(Ok(resolution)) = event.payload::<NodePairResolved>() {
        reporter.commands_resolved(&resolution);
    }
    false
}

/// Sends the host's figures each minute. chela's gateway is also told the mode, when it is news.
async fn report(client: &Client, hello: &HelloOk, commands: &Commands) -> LinkEnd {
    let is_chela = hello.server.as_ref().is_some_and(|it| it.version.starts_with("chela/"));
    let mut minutes = tokio::time::interval(HOST_STATS_EVERY);
    minutes.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut reported = None;
    loop {
        minutes.tick().await;
        if let Some(mode) = is_chela.then(|| commands.exec_mode())
            && reported.replace(mode) != Some(mode)
        {
            send(client, &NodeSettings { exec_mode: mode.to_string().as_str().into() }).await;
        }
        // Off the event loop, because asking a network file system for its size can hang.
        if let Ok(Some(stats)) = tokio::task::spawn_blocking(devices::host_stats).await {
            send(client, &stats).await;
        }
        // The rest of the minute needs little of what a report has touched.
        tokio::time::sleep(REPORT_SETTLES).await;
        chela_host::tuning::give_back_start_up();
    }
}

async fn send<R: NodeReport>(client: &Client, report: &R) {
    let payload_json = serde_json::to_string(report).ok();
    let params = NodeEventParams { event: R::EVENT.into(), payload: None, payload_json };
    let _ = client.send::<NodeEvent>(params).await;
}
