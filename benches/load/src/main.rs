//! Load for a gateway, cheap enough that the gateway is what limits a benchmark.
//!
//! It reads one [`Order`] from each line of stdin, and answers with a line of JSON. The first failure
//! ends it. `benches/lib/load.mjs` is the other end.

mod echo;
mod link;
mod nodes;
mod operator;
mod pin;
mod window;

use std::time::Duration;

use anyhow::{Context, Result};
use chela_protocol::{RawJson, Secret};
use serde::Deserialize;
use serde_json::value::to_raw_value;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::link::Gateway;
use crate::nodes::{Enrolment, Nodes, Step};
use crate::operator::{Invokes, Operator};
use crate::window::Pace;

const ORDER_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
enum Order {
    /// Adds nodes, and gives their ids.
    Enrol(Enrolment),
    /// Has every node take a step, and waits for the last.
    Nodes(Step),
    /// Connects the operator, which the next four need.
    Operate {
        gateway: Gateway,
        token: Secret,
    },
    /// Makes an invitation for so many nodes, and gives its token.
    Invite {
        uses: u32,
    },
    Invoke(Invokes),
    /// Counts the connected nodes, in pages of `limit` if that is given.
    List {
        limit: Option<u32>,
    },
    /// WebSocket pings to the gateway, one at a time.
    Ping {
        seconds: f64,
    },
    /// Starts a bare WebSocket server that sends back what it gets, and gives its port.
    ServeEchoes {},
    Echo {
        port: u16,
        pace: Pace,
    },
}

#[derive(Default)]
struct Load {
    nodes: Nodes,
    operator: Option<Operator>,
}

impl Load {
    async fn obey(&mut self, order: Order) -> Result<RawJson> {
        let operator = self.operator.as_mut().context("no operator is connected; order `operate`");
        Ok(match order {
            Order::Enrol(enrolment) => to_raw_value(&self.nodes.enrol(enrolment).await?),
            Order::Nodes(step) => to_raw_value(&self.nodes.take(step).await?),
            Order::Operate { gateway, token } => {
                self.operator = Some(Operator::connect(gateway, token).await?);
                to_raw_value(&())
            }
            Order::Invite { uses } => to_raw_value(&operator?.invite(uses).await?),
            Order::Invoke(invokes) => to_raw_value(&operator?.invoke(&invokes).await?),
            Order::List { limit } => to_raw_value(&operator?.count_connected(limit).await?),
            Order::Ping { seconds } => to_raw_value(&operator?.ping(seconds).await?),
            Order::ServeEchoes {} => to_raw_value(&echo::serve().await?),
            Order::Echo { port, pace } => to_raw_value(&echo::measure(port, pace).await?),
        }?)
    }

    /// Between orders the operator reads its events, as a console that is left open does.
    async fn idle(&mut self) {
        if let Some(operator) = &mut self.operator {
            operator.read_until_closed().await;
            self.operator = None;
        }
        std::future::pending().await
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let (mut load, mut lines) = (Load::default(), BufReader::new(tokio::io::stdin()).lines());
    loop {
        let line = tokio::select! {
            line = lines.next_line() => line?,
            () = load.idle() => continue,
        };
        let Some(line) = line else { return Ok(()) };
        let order = serde_json::from_str(&line).context("this line is not an order")?;
        let answer = tokio::time::timeout(ORDER_TIMEOUT, load.obey(order)).await;
        println!("{}", answer.context("the order took too long")??);
    }
}
