//! Listings, a page at a time.

use chela_testkit::{Gateway, Value, json};

use crate::peer::*;

/// Each method, and the fields of its answer that hold rows.
pub const LISTINGS: [(&str, &[&str]); 4] = [
    ("node.list", &["nodes"]),
    ("device.pair.list", &["pending", "paired"]),
    ("node.pair.list", &["pending", "paired"]),
    ("system-presence", &["rows"]),
];

pub async fn pages(peer: &mut Peer, method: &str, mut params: Value) -> Vec<Value> {
    let mut all = Vec::new();
    loop {
        let page = peer.ok(method, params.clone()).await;
        params["after"] = page["next"].clone();
        all.push(page);
        if params["after"].is_null() {
            return all;
        }
    }
}

/// The device of each row, in order.
fn ids(answer: &Value, fields: &[&str]) -> Vec<String> {
    let lists = fields.iter().map(|field| answer.get(field).unwrap_or(answer));
    let rows = lists.flat_map(|list| match list {
        Value::Object(rows) => Vec::from_iter(rows.values()),
        list => Vec::from_iter(list.as_array().unwrap()),
    });
    rows.filter_map(|row| Some(row.get("nodeId").or(row.get("deviceId"))?.as_str()?.into()))
        .collect()
}

fn sorted(ids: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut ids = Vec::from_iter(ids);
    ids.sort();
    ids
}

/// `count` nodes that serve, three whose commands wait, and three devices that wait.
async fn fleet(gateway: &Gateway, count: usize) -> Vec<Peer> {
    let (mut nodes, mut owner) = (Vec::new(), admin(gateway).await);
    for place in 0..count + 3 {
        let mut node = Caller::node(&["system.which"]).connect(gateway).await;
        let request = node.event("node.pair.requested").await["requestId"].take();
        if place < count {
            owner.ok("node.pair.approve", json!({ "requestId": request })).await;
        } else {
            Caller::node(&[]).remote().refused(gateway).await;
        }
        nodes.push(node);
    }
    nodes
}

#[tokio::test]
async fn the_pages_of_any_size_add_up_to_the_whole() {
    let gateway = gateway("").await;
    let (_nodes, mut owner) = (fleet(&gateway, 4).await, admin(&gateway).await);
    for (method, fields) in LISTINGS {
        let whole = owner.ok(method, json!({})).await;
        assert!(whole.get("next").is_none() && ids(&whole, fields).len() >= 7, "{whole}");
        for limit in [1, 2, 3, 7, 1_000_000] {
            let pages = pages(&mut owner, method, json!({ "limit": limit })).await;
            assert!(pages.iter().all(|page| ids(page, fields).len() <= limit), "{pages:?}");
            let paged = pages.iter().flat_map(|page| ids(page, fields));
            assert_eq!(sorted(paged), sorted(ids(&whole, fields)), "{method} by {limit}");
        }
    }
}

#[tokio::test]
async fn no_one_who_stays_is_skipped_or_repeated_while_others_come_and_go() {
    for (method, fields) in LISTINGS {
        let gateway = gateway("").await;
        let (nodes, mut owner) = (fleet(&gateway, 6).await, admin(&gateway).await);
        let (mut params, mut seen, mut newcomers) = (json!({ "limit": 2 }), Vec::new(), Vec::new());
        loop {
            let page = owner.ok(method, params.clone()).await;
            seen.extend(ids(&page, fields));
            let Some(next) = page.get("next") else { break };
            params["after"] = next.clone();
            // The row that the cursor stands on goes.
            let _ = owner.request("device.pair.remove", json!({ "deviceId": seen.last() })).await;
            newcomers.push(Caller::node(&[]).connect(&gateway).await);
        }
        for node in &nodes {
            assert_eq!(seen.iter().filter(|id| **id == node.id).count(), 1, "{method}");
        }
    }
}

#[tokio::test]
async fn a_listing_that_overflows_says_how_to_page_and_its_pages_fit() {
    let gateway = gateway("max_payload = 4096").await;
    let (nodes, mut owner) = (fleet(&gateway, 24).await, admin(&gateway).await);
    for (method, fields) in LISTINGS {
        let error = owner.refusal(method, json!({})).await;
        assert_eq!(error["details"]["reason"], "max_payload");
        assert_says(&error, "`next` as `after`");
        let pages = pages(&mut owner, method, json!({ "limit": 1000 })).await;
        let paged = Vec::from_iter(pages.iter().flat_map(|page| ids(page, fields)));
        assert!(nodes.iter().all(|node| paged.contains(&node.id)), "{method}");
    }
}

#[tokio::test]
async fn named_finds_a_name_or_the_start_of_an_id() {
    let gateway = gateway("").await;
    let (nodes, mut owner) = (fleet(&gateway, 2).await, admin(&gateway).await);
    let id = &nodes[0].id;
    owner.ok("node.rename", json!({ "nodeId": id, "displayName": "Büro" })).await;
    for (method, fields) in LISTINGS {
        for (named, count) in [(" BÜRO", 1), (&id[..9].to_uppercase(), 1), ("Bür", 0)] {
            let page = owner.ok(method, json!({ "named": named })).await;
            assert_eq!(ids(&page, fields), vec![id.clone(); count], "{method} {named}");
        }
    }
}

#[tokio::test]
async fn bad_params_are_named() {
    let gateway = gateway("").await;
    let mut owner = admin(&gateway).await;
    for (method, params, field) in [
        ("node.list", json!({ "limit": 0 }), "`limit`"),
        ("node.list", json!({ "limit": -1 }), "`limit`"),
        ("node.list", json!({ "after": "x".repeat(257) }), "`after`"),
        ("system-presence", json!({ "named": " " }), "`named`"),
        ("device.pair.list", json!({ "after": "abc" }), "`after`"),
    ] {
        assert_says(&owner.refusal(method, params).await, field);
    }
}
