//! Signed nodes that answer every invoke at once. Each is one task.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use chela_protocol::access::Role;
use chela_protocol::connect::{ClientInfo, ConnectAuth, ConnectParams};
use chela_protocol::error::ErrorShape;
use chela_protocol::events::{EventKind, NodeInvokeRequest};
use chela_protocol::frame::Frame;
use chela_protocol::identity::DeviceKey;
use chela_protocol::methods::{Method, NodeEvent, NodeEventParams, NodeInvokeResult};
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio_tungstenite::tungstenite::Message;

use crate::link::{self, BUSY_READ_BYTES, Dialler, Gateway, LEAN_READ_BYTES, Link};

/// What a chela node declares.
const CAPS: [&str; 2] = ["system", "device"];
const COMMANDS: [&str; 7] = [
    "system.run",
    "system.run.prepare",
    "system.which",
    "system.execApprovals.get",
    "system.execApprovals.set",
    "device.info",
    "device.status",
];
const STATS_EVENT: &str = "node.host.stats";
const STATS: &str = r#"{"cpuCount":4,"loadAverage":[0.1,0.2,0.3],"memoryTotalBytes":8000000000,"memoryFreeBytes":4000000000}"#;

/// A real fleet spreads its reports over a minute.
static REPORTS_IN_FLIGHT: Semaphore = Semaphore::const_new(256);

/// As a chela node waits in a short outage.
const RETRY_MS: std::ops::Range<u64> = 300..600;
const TRY_TIMEOUT: Duration = Duration::from_secs(20);
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Enrolment {
    gateway: Gateway,
    auth: ConnectAuth,
    /// The number of the first node. A node's key comes from its number.
    first: u64,
    count: u64,
    at_once: usize,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Enrolled {
    node_ids: Vec<String>,
    #[serde(flatten)]
    tries: Tries,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Step {
    ReportStats,
    /// Dials again, with the device token alone.
    ComeBack,
}

/// The dials that failed, and were repeated.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tries {
    failed_tries: u64,
    last_failure: Option<String>,
}

impl Tries {
    fn add(&mut self, more: Self) {
        self.failed_tries += more.failed_tries;
        self.last_failure = more.last_failure.or(self.last_failure.take());
    }
}

/// A node's result for any command. It reads as that of `system.run`, and tells who gave it.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Answer<'a> {
    exit_code: i32,
    stdout: &'a str,
}

impl<'a> Answer<'a> {
    pub fn of(node_id: &'a str) -> Self {
        Self { exit_code: 0, stdout: node_id.get(..16).unwrap_or(node_id) }
    }
}

pub struct Nodes {
    count: u64,
    step: watch::Sender<Step>,
    /// A node says here that it has enrolled or taken a step, and why it has ended.
    report: mpsc::Sender<Result<Tries>>,
    reports: mpsc::Receiver<Result<Tries>>,
}

impl Default for Nodes {
    fn default() -> Self {
        let (report, reports) = mpsc::channel(1024);
        // A node acts only on a step that is sent after it has subscribed.
        Self { count: 0, step: watch::Sender::new(Step::ReportStats), report, reports }
    }
}

impl Nodes {
    pub async fn enrol(&mut self, enrolment: Enrolment) -> Result<Enrolled> {
        let Enrolment { gateway, auth, first, count, at_once } = enrolment;
        ensure!(at_once > 0, "`atOnce` must be 1 or more");
        let read_bytes = if count == 1 { BUSY_READ_BYTES } else { LEAN_READ_BYTES };
        let dialler = Arc::new(Dialler::new(gateway, read_bytes)?);
        let (mut node_ids, mut tries) = (Vec::new(), Tries::default());
        for number in first..first + count {
            if node_ids.len() >= at_once {
                tries.add(self.wait_for(1).await?);
            }
            let key = link::device_key(number);
            node_ids.push(key.id().to_owned());
            let result = serde_json::to_string(&Answer::of(key.id()))?;
            let node = Node { number, key, result, auth: auth.clone(), dialler: dialler.clone() };
            let (steps, report) = (self.step.subscribe(), self.report.clone());
            tokio::spawn(async move {
                if let Err(error) = node.live(steps, &report).await {
                    let _ = report.send(Err(error.context(format!("node {number} failed")))).await;
                }
            });
        }
        tries.add(self.wait_for(count.min(at_once as u64)).await?);
        self.count += count;
        Ok(Enrolled { node_ids, tries })
    }

    pub async fn take(&mut self, step: Step) -> Result<Tries> {
        self.step.send_replace(step);
        self.wait_for(self.count).await
    }

    async fn wait_for(&mut self, count: u64) -> Result<Tries> {
        let mut tries = Tries::default();
        for _ in 0..count {
            tries.add(self.reports.recv().await.context("the nodes have ended")??);
        }
        Ok(tries)
    }
}

struct Node {
    number: u64,
    key: DeviceKey,
    result: String,
    auth: ConnectAuth,
    dialler: Arc<Dialler>,
}

impl Node {
    /// A lost link is a failure only when a step needs it, since the benchmarks kill gateways.
    async fn live(
        mut self,
        mut steps: watch::Receiver<Step>,
        report: &mpsc::Sender<Result<Tries>>,
    ) -> Result<()> {
        loop {
            // Boxed, or each task would keep the room for a handshake.
            let (mut link, tries) = Box::pin(self.get_in()).await?;
            report.send(Ok(tries)).await?;
            if let Err(error) = self.serve(&mut link, &mut steps, report).await {
                drop(link);
                steps.changed().await?;
                ensure!(matches!(*steps.borrow(), Step::ComeBack), error);
            }
        }
    }

    /// Returns when told to come back.
    async fn serve(
        &self,
        link: &mut Link,
        steps: &mut watch::Receiver<Step>,
        report: &mpsc::Sender<Result<Tries>>,
    ) -> Result<()> {
        loop {
            tokio::select! {
                error = self.answer_invokes(link) => return error,
                changed = steps.changed() => changed?,
            }
            if matches!(*steps.borrow(), Step::ComeBack) {
                return Ok(());
            }
            let (event, payload_json) = (STATS_EVENT.into(), Some(STATS.into()));
            let params = NodeEventParams { event, payload: None, payload_json };
            let _turn = REPORTS_IN_FLIGHT.acquire().await?;
            let sent = link.call::<serde::de::IgnoredAny>(NodeEvent::NAME, params).await;
            report.send(sent.map(|_| Tries::default())).await?;
        }
    }

    async fn answer_invokes(&self, link: &mut Link) -> Result<()> {
        loop {
            if let Some(result) = self.result_for(&link.next().await?)? {
                link.queue(result).await?;
            }
        }
    }

    /// Acknowledgements go unread: a result that is refused fails the invoke that waits for it.
    fn result_for(&self, message: &Message) -> Result<Option<Message>> {
        #[derive(Deserialize)]
        struct Invoke<'a> {
            id: &'a str,
        }
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Params<'a> {
            id: &'a str,
            node_id: &'a str,
            ok: bool,
            #[serde(rename = "payloadJSON")]
            payload_json: &'a str,
        }
        let Frame::Event(event) = link::frame_of(message)? else { return Ok(None) };
        if event.event != NodeInvokeRequest::NAME {
            return Ok(None);
        }
        let Invoke { id } = link::decode(event.payload)?;
        let params = Params { id, node_id: self.key.id(), ok: true, payload_json: &self.result };
        link::request(id.into(), NodeInvokeResult::NAME, params).map(Some)
    }

    async fn get_in(&mut self) -> Result<(Link, Tries)> {
        let (began, mut tries) = (Instant::now(), Tries::default());
        loop {
            let error = match tokio::time::timeout(TRY_TIMEOUT, self.try_once()).await {
                Ok(Ok(link)) => return Ok((link, tries)),
                Ok(Err(error)) => error,
                Err(_) => anyhow!("the handshake timed out"),
            };
            let refusal = error.downcast_ref::<ErrorShape>();
            if refusal.is_some_and(|it| it.retryable != Some(true)) || began.elapsed() > PATIENCE {
                return Err(error);
            }
            tries.add(Tries { failed_tries: 1, last_failure: Some(error.to_string()) });
            tokio::time::sleep(Duration::from_millis(fastrand::u64(RETRY_MS))).await;
        }
    }

    async fn try_once(&mut self) -> Result<Link> {
        let mut link = self.dialler.dial().await?;
        let client = ClientInfo {
            id: "node-host".into(),
            mode: "node".into(),
            display_name: Some(format!("node-{}", self.number)),
            device_family: Some("Linux".into()),
            ..Default::default()
        };
        let params = ConnectParams {
            client,
            role: Role::Node,
            caps: CAPS.map(String::from).into(),
            commands: COMMANDS.map(String::from).into(),
            auth: Some(self.auth.clone()),
            ..Default::default()
        };
        if let Some(token) = link.log_in(params, &self.key).await?.device_token {
            self.auth = ConnectAuth { device_token: Some(token), ..Default::default() };
        }
        Ok(link)
    }
}
