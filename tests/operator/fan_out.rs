use chela_testkit::{Gateway, Node, chela, wait_until};
use futures_util::future::join_all;

use crate::rig::{Claim, words};

/// Each node's commands see its name in `$WHO`.
async fn fleet(gateway: &Gateway) -> Vec<Node> {
    let start = async |name| {
        let args = ["--exec", "full", "--display-name", name];
        gateway.paired_node(chela!().with_env("WHO", name), &args).await
    };
    join_all(["db", "web-1", "web-2"].map(start)).await
}

fn sorted(text: &str) -> Vec<&str> {
    let mut lines: Vec<_> = text.lines().collect();
    lines.sort_unstable();
    lines
}

#[tokio::test]
async fn output_is_labelled_and_every_node_is_accounted_for() {
    let gateway = Gateway::start(chela!()).await;
    let mut nodes = fleet(&gateway).await;
    let _phone = Claim::new("phone", &["location.get"]).join(&gateway).await;
    let exec =
        async |line, script| gateway.install.run(&[&words(line)[..], &[script]].concat()).await;

    let ran = exec("exec --all -- sh -c", "printf 'I am\\n%s' $WHO; [ $WHO != web-1 ]").await;
    let lines = [
        "db    | I am",
        "db    | db",
        "web-1 | I am",
        "web-1 | web-1",
        "web-2 | I am",
        "web-2 | web-2",
    ];
    assert_eq!(sorted(&ran.stdout), lines);
    let summary = "web-1  exit 1\nphone  skipped: does not offer system.run\n2 succeeded, 1 failed, 1 skipped\n";
    assert_eq!((ran.code, &*ran.stderr), (Some(1), summary));

    let ran = exec("exec web-* -- printenv", "WHO").await.success();
    assert_eq!(sorted(&ran), ["web-1 | web-1", "web-2 | web-2"]);
    let reports = exec("exec web-2,db --json -- printenv", "WHO").await.json();
    assert!(reports[0]["stdout"] == "web-2\n" && reports[1]["name"] == "db", "{reports}");

    let db = &mut nodes[0];
    db.process.kill();
    wait_until("it to go", async || !db.operator.node(&db.id).await.unwrap().connected).await;
    assert!(exec("exec --all --", "true").await.failure().contains("db is not connected"));
    exec("exec --all --skip-offline --", "true").await.success();
}

#[tokio::test]
async fn nodes_run_side_by_side_unless_limited() {
    let gateway = Gateway::start(chela!()).await;
    let _nodes = fleet(&gateway).await;
    let folder = gateway.install.scratch();
    let exec = async |flags, script| {
        let tail = ["--json", "--cwd", folder.to_str().unwrap(), "--", "sh", "-c", script];
        let reports = gateway.install.run(&[&words(flags)[..], &tail].concat()).await.json();
        reports.as_array().unwrap().iter().map(|r| r["status"].clone()).collect::<Vec<_>>()
    };
    let meet = "touch $WHO; until [ -e db -a -e web-1 -a -e web-2 ]; do sleep 0.02; done";
    assert_eq!(exec("exec --all", meet).await, ["ok"; 3]);
    let alone = "mkdir lock && sleep 0.1 && rmdir lock";
    assert_eq!(exec("exec --all --parallel 1", alone).await, ["ok"; 3]);
    let stopped = exec("exec --all --parallel 1 --max-failures 1", "rm $WHO; [ $WHO = db ]").await;
    assert_eq!(stopped, ["ok", "failed", "skipped"]);
    assert!(folder.join("web-2").exists());
}
