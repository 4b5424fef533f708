//! An operator at one gateway, and its node at another.

use chela_testkit::{chela, json, wait_for, wait_until};

use super::*;
use crate::approvals::{approved_run, question};

#[tokio::test]
async fn both_see_one_fleet_and_one_history() {
    let (_nats, one, other) = two().await;
    let (mut near, mut far) = (admin(&one).await, admin(&other).await);
    let device = Caller::chela(&["system.run"]).remote();
    device.refused(&one).await;
    let request = far.event("device.pair.requested").await;
    far.ok("device.pair.approve", json!({ "requestId": request["requestId"] })).await;
    let mut node = device.connect(&one).await;
    let request = far.event("node.pair.requested").await;
    far.ok("node.pair.approve", json!({ "requestId": request["requestId"] })).await;
    assert_eq!(node.event("node.pair.resolved").await["decision"], "approved");
    far.ok(
        "node.labels.update",
        json!({ "nodeIds": [node.id], "set": { "site": "a" }, "remove": [] }),
    )
    .await;

    let stats = json!({ "cpuCount": 4, "memoryTotalBytes": 8, "memoryFreeBytes": 2 });
    node.ok("node.event", json!({ "event": "node.host.stats", "payload": stats })).await;
    assert_eq!(far.event("node.hostStats").await["hostStats"]["cpuCount"], 4);
    let described = far.ok("node.describe", json!({ "nodeId": node.id })).await;
    assert_eq!(
        (&described["connected"], &described["labels"]["site"]),
        (&json!(true), &json!("a"))
    );

    far.ok("exec.approval.request", question("a", &node.id)).await;
    near.event("exec.approval.requested").await;
    near.ok("exec.approval.resolve", json!({ "id": "a", "decision": "allow-once" })).await;
    far.event("exec.approval.resolved").await;
    let id = far.send("node.invoke", approved_run("a", &node.id, json!({}))).await;
    let invoked = node.invoked().await;
    node.finish(&invoked, json!({ "exitCode": 3 })).await;
    assert_eq!(far.answer(&id).await.unwrap()["payload"]["exitCode"], 3);
    let history = near.ok("history.list", json!({})).await;
    let [entry] = &history["entries"].as_array().unwrap()[..] else { panic!("{history}") };
    assert_eq!((&entry["exitCode"], &entry["decision"]), (&json!(3), &json!("allow-once")));
    assert_eq!(far.ok("history.list", json!({})).await, history);

    drop(node);
    until_connected(&mut far, device.id(), false).await;
}

#[tokio::test]
async fn large_params_output_and_a_result_of_25_mib_cross() {
    let (_nats, one, other) = two().await;
    let mut node = Caller::chela(&["screen.snapshot"]).serve(&one).await;
    let listener = Caller::operator(&["admin"]).with("caps", json!(["invoke-output"]));
    let mut operator = listener.connect(&other).await;
    let params = json!({ "text": "p".repeat(3 << 20) });
    let id =
        operator.send("node.invoke", invoke(&node.id, "screen.snapshot", params.clone())).await;
    let invoked = node.invoked().await;
    assert!(crate::approvals::params_of(&invoked) == params);
    for seq in 0..3 {
        let sent = node.progress(&invoked, seq, &format!("chunk {seq}")).await;
        node.answer(&sent).await.unwrap();
        assert_eq!(operator.event("node.invoke.output").await["chunk"], format!("chunk {seq}"));
    }
    let picture = "0123456789abcdef".repeat(((25 << 20) - 1024) / 16);
    node.finish(&invoked, json!(picture)).await;
    assert!(operator.answer(&id).await.unwrap()["payload"] == picture);
}

#[tokio::test]
async fn a_cancel_follows_a_node_to_its_next_gateway() {
    let (_nats, one, other) = two().await;
    let device = Caller::chela(&["system.run"]);
    for cancels_while_away in [false, true] {
        let mut node = device.serve(&one).await;
        let mut operator = admin(&other).await;
        let run = invoke(&node.id, "system.run", json!({ "command": ["sleep", "9"] }));
        let id = operator.send("node.invoke", run.clone()).await;
        let invoked = node.invoked().await;
        drop(node);
        assert_eq!(operator.answer(&id).await.unwrap_err()["retryable"], true);
        until_connected(&mut operator, device.id(), false).await;

        let key = json!({ "nodeId": device.id(), "idempotencyKey": run["idempotencyKey"] });
        let early = if cancels_while_away { None } else { Some(device.connect(&other).await) };
        assert_eq!(operator.ok("node.invoke.abort", key).await, json!({ "ok": true }));
        let mut node = match early {
            Some(node) => node,
            None => device.connect(&other).await,
        };
        let is_its_cancel = |it: &chela_testkit::Value| it["payload"]["invokeId"] == invoked["id"];
        node.frame("the cancel", is_its_cancel).await;
    }
}

#[tokio::test]
async fn a_revoke_closes_links_and_cancels_runs_at_every_gateway() {
    let (_nats, one, other) = two().await;
    let mut node = Caller::chela(&["system.run"]).serve(&one).await;
    let operator = Caller::operator(&["write"]);
    let (mut here, mut there) = (operator.connect(&one).await, operator.connect(&other).await);
    let token = there.device_token();
    there.send("node.invoke", invoke(&node.id, "system.run", json!({ "command": ["x"] }))).await;
    let invoked = node.invoked().await;

    let mut owner = admin(&other).await;
    owner.ok("device.token.revoke", json!({ "deviceId": operator.id(), "role": "operator" })).await;
    assert_eq!(code(&operator.token(&token).refused(&one).await), "AUTH_TOKEN_MISMATCH");
    for link in [&mut here, &mut there] {
        assert_eq!(link.closed().await, (1008, "device token revoked".into()));
    }
    assert_eq!(node.event("node.invoke.cancel").await["invokeId"], invoked["id"]);
}

#[tokio::test]
async fn a_lost_gateway_fails_its_invokes_for_a_retry_and_its_nodes_are_given_up() {
    let (_nats, mut one, other) = two().await;
    let mut node = Caller::chela(&["system.run"]).serve(&one).await;
    let mut operator = admin(&other).await;
    let id = operator
        .send("node.invoke", invoke(&node.id, "system.run", json!({ "command": ["x"] })))
        .await;
    node.invoked().await;
    let status = async |wanted: &str| {
        wait_until("the history to follow", async || {
            admin(&other).await.ok("history.list", json!({})).await["entries"][0]["status"]
                == wanted
        })
        .await
    };
    status("running").await;
    one.process.kill();
    let error = operator.answer(&id).await.unwrap_err();
    assert_eq!((code(&error), &error["retryable"]), ("NOT_CONNECTED", &json!(true)));
    until_connected(&mut operator, &node.id, false).await;
    status("unknown").await;
}

#[cfg(unix)]
#[tokio::test]
async fn copies_streams_and_jobs_cross() {
    let (_nats, one, other) = two().await;
    let install = chela!();
    let folder = install.scratch().join("inbox");
    std::fs::create_dir_all(&folder).unwrap();
    install.write("config.toml", format!("[files]\nwrite = [{folder:?}]\n"));
    let node = one.paired_node(install, &["--exec", "full"]).await;
    let run = async |args: &[&str]| other.install.run(args).await.success();

    let content = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(5 << 20));
    let [source, back] = ["source", "back"].map(|name| other.install.scratch().join(name));
    std::fs::write(&source, &content).unwrap();
    let there = format!("{}:{}", node.id, folder.join("copy").display());
    run(&["cp", source.to_str().unwrap(), &there]).await;
    run(&["cp", &there, back.to_str().unwrap()]).await;
    assert!(std::fs::read(back).unwrap() == content);

    let mut count = other.install.command(&["exec", "-i", &node.id, "--", "wc", "-c"]);
    count.stdin(std::fs::File::open(source).unwrap());
    assert_eq!(chela_testkit::Finished::of(count).await.success().trim(), (5 << 20).to_string());

    let job = other
        .install
        .run(&["exec", "--detach", "--json", &node.id, "--", "echo", "later"])
        .await
        .json();
    let job = text(&job["jobId"]);
    wait_for("the job", async || {
        one.install.run(&["jobs"]).await.stdout.contains(job).then_some(())
    })
    .await;
    assert_eq!(run(&["attach", job]).await, "later\n");
}

#[tokio::test]
async fn what_either_gateway_blocks_is_refused() {
    let nats = Nats::start().await;
    let one = member(&nats, "deny_commands = ['system.which']").await;
    let other = member(&nats, "deny_commands = ['system.run']").await;
    let node = Caller::chela(&["system.run", "system.which"]).serve(&one).await;
    let mut operator = admin(&other).await;
    for command in ["system.run", "system.job.list", "system.which"] {
        let asked = invoke(&node.id, command, json!({ "command": ["x"] }));
        assert_says(&operator.refusal("node.invoke", asked).await, "not allowed");
    }
}
