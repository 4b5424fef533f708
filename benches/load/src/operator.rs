//! An operator with every scope.

use anyhow::{Context, Result, ensure};
use chela_protocol::access::Scope;
use chela_protocol::connect::{ClientInfo, ConnectAuth, ConnectParams};
use chela_protocol::events::PRESENCE_CHANGES_CAP;
use chela_protocol::frame::Frame;
use chela_protocol::methods::{
    InvitationCreate, InvitationCreated, InvitationParams, Method, NodeInvoke, NodeList, PageParams,
};
use chela_protocol::setup_code::SetupCode;
use chela_protocol::{RawJson, Secret};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio_tungstenite::tungstenite::Message;

use crate::link::{self, BUSY_READ_BYTES, Dialler, Gateway, Link};
use crate::nodes::Answer;
use crate::window::{self, Pace, Timing, Until};

const INVITATION_MS: u64 = 60 * 60 * 1000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Invokes {
    /// They are invoked in turn.
    node_ids: Vec<String>,
    command: String,
    params: RawJson,
    pace: Pace,
}

pub struct Operator(Link);

impl Operator {
    pub async fn connect(gateway: Gateway, token: Secret) -> Result<Self> {
        let params = ConnectParams {
            client: ClientInfo { id: "cli".into(), mode: "cli".into(), ..Default::default() },
            scopes: Scope::ALL.into(),
            caps: vec![PRESENCE_CHANGES_CAP.into()],
            auth: Some(ConnectAuth { token: Some(token), ..Default::default() }),
            ..Default::default()
        };
        let mut link = Dialler::new(gateway, BUSY_READ_BYTES)?.dial().await?;
        link.log_in(params, &link::device_key(fastrand::u64(..))).await?;
        Ok(Self(link))
    }

    pub async fn read_until_closed(&mut self) {
        while self.0.next().await.is_ok() {}
    }

    pub async fn invite(&mut self, uses: u32) -> Result<Secret> {
        let (uses, lifetime_ms) = (Some(uses), Some(INVITATION_MS));
        let params = InvitationParams { uses, lifetime_ms, ..Default::default() };
        let created: InvitationCreated = self.0.call(InvitationCreate::NAME, params).await?;
        Ok(SetupCode::parse(created.setup_code.expose())?.bootstrap_token)
    }

    /// Fails unless each invoke is answered by the node that it was for.
    pub async fn invoke(&mut self, invokes: &Invokes) -> Result<Timing> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Params<'a> {
            node_id: &'a str,
            command: &'a str,
            params: &'a RawValue,
            idempotency_key: String,
        }
        #[derive(Deserialize)]
        struct Reply<'a> {
            #[serde(borrow)]
            payload: Answer<'a>,
        }
        let Invokes { node_ids, command, params, pace } = invokes;
        ensure!(!node_ids.is_empty(), "`nodeIds` is empty");
        let node_for = |number: usize| node_ids[number % node_ids.len()].as_str();
        let run = format!("{:032x}", fastrand::u128(..));
        let ask = |number| {
            let idempotency_key = format!("{run}-{number}");
            let params = Params { node_id: node_for(number), command, params, idempotency_key };
            link::request(number.to_string(), NodeInvoke::NAME, params)
        };
        let answered = |message: &Message| {
            let Frame::Response(response) = link::frame_of(message)? else { return Ok(None) };
            let number = response.id.parse()?;
            let reply: Reply = link::decode(response.into_outcome().context("an invoke failed")?)?;
            ensure!(reply.payload == Answer::of(node_for(number)), "another node answered");
            Ok(Some(number))
        };
        window::run(&mut self.0, *pace, ask, answered).await
    }

    /// One at a time, since a peer need answer only the last of several pings.
    pub async fn ping(&mut self, seconds: f64) -> Result<Timing> {
        let ask = |number: usize| Ok(Message::Ping(number.to_string().into()));
        let answered = |message: &Message| match message {
            Message::Pong(number) => Ok(Some(str::from_utf8(number)?.parse()?)),
            _ => Ok(None),
        };
        let pace = Pace { in_flight: 1, until: Until::Seconds(seconds) };
        window::run(&mut self.0, pace, ask, answered).await
    }

    pub async fn count_connected(&mut self, limit: Option<u32>) -> Result<usize> {
        #[derive(Deserialize)]
        struct Page {
            nodes: Vec<Row>,
            next: Option<String>,
        }
        #[derive(Deserialize)]
        struct Row {
            connected: bool,
        }
        let (mut count, mut after) = (0, None);
        loop {
            let params = PageParams { limit, after, ..Default::default() };
            let page: Page = self.0.call(NodeList::NAME, params).await?;
            count += page.nodes.iter().filter(|row| row.connected).count();
            after = page.next;
            if after.is_none() {
                return Ok(count);
            }
        }
    }
}
