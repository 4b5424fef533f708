//! Several gateways on one real NATS server. tests/cluster has the runs under faults.

mod crossing;
mod joining;
mod races;
mod stored;

use chela_testkit::{Gateway, Nats, json, wait_until};

use crate::peer::*;

pub async fn member(nats: &Nats, settings: &str) -> Gateway {
    Gateway::start_as_given(configured(settings), &["--nats", &nats.url()]).await
}

pub async fn two() -> (Nats, Gateway, Gateway) {
    let nats = Nats::start().await;
    let (one, other) = tokio::join!(member(&nats, ""), member(&nats, ""));
    for gateway in [&one, &other] {
        wait_until("the gateways to hear each other", async || {
            let report = crate::http::get(gateway, "/metrics", "Host: localhost\r\n").await.body;
            report.contains("chela_gateway_cluster_gateways 2")
        })
        .await;
    }
    (nats, one, other)
}

pub async fn until_connected(operator: &mut Peer, node_id: &str, is_connected: bool) {
    wait_until("the node's state to show", async || {
        let nodes = operator.ok("node.list", json!({})).await;
        let node = nodes["nodes"].as_array().unwrap().iter().find(|it| it["nodeId"] == node_id);
        node.is_some_and(|it| it["connected"] == is_connected)
    })
    .await;
}
