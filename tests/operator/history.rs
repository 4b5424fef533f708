//! `chela history`, with real nodes and logins.

use chela_testkit::{Gateway, Install, Value, chela, json, wait_until};

use crate::people::laptop;
use crate::rig::{pending, words};

async fn history(install: &Install, arguments: &str) -> Vec<Value> {
    let listed = install.run(&words(&format!("history --json{arguments}"))).await.json();
    listed.as_array().unwrap().clone()
}

#[tokio::test]
async fn it_says_who_ran_what_and_who_approved_it_within_a_logins_labels() {
    let gateway = Gateway::start(chela!()).await;
    let owner = &gateway.install;
    let web = gateway.paired_node(chela!(), &words("--display-name web")).await;
    let _dock = gateway.paired_node(chela!(), &words("--exec full --display-name dock")).await;
    assert!(owner.run(&["history"]).await.stderr.contains("Nothing has been recorded"));
    owner.run(&words("label web team=web")).await.success();
    let ann = laptop(&gateway, "ann --scopes write --label team=web").await;
    let bob = laptop(&gateway, "bob --scopes read,approvals").await;

    for (answer, code) in [("approve --yes", 0), ("reject", 126)] {
        let mut exec = ann.spawn(&words("exec web -e WORD=hush -- printenv WORD"));
        let id = pending(&gateway, "exec").await["id"].take();
        exec.wait_for_line("Waiting for someone else").await;
        bob.run(&words(&format!("{answer} {}", id.as_str().unwrap()))).await.success();
        assert_eq!(exec.wait_for_exit().await.code(), Some(code));
    }
    owner.run(&["exec", "dock", "--", "sh", "-c", "exit 3 # \x1b[2J"]).await.failure();

    let table = owner.run(&["history"]).await.success();
    let rows = Vec::from_iter(
        table.lines().skip(1).map(|row| Vec::from_iter(row.split_whitespace()).join(" ")),
    );
    let [ran, denied, failed] = &rows[..] else { panic!("{table}") };
    assert!(ran.contains("Z web ann bob ok ") && ran.ends_with("exec: printenv WORD"), "{table}");
    assert!(denied.contains("Z web ann - denied by bob - exec"), "{table}");
    assert!(failed.contains("Z dock local - exit 3 ") && failed.contains(r"\u{1b}[2J"), "{table}");
    let audit = web.install.run(&["audit"]).await.success();
    assert!(audit.contains("by ann (") && audit.contains("approved by bob ("), "{audit}");
    assert!(!audit.contains("refused"), "{audit}");

    let nodes = async |install, arguments| {
        Value::from_iter(history(install, arguments).await.iter().map(|it| it["nodeName"].clone()))
    };
    assert_eq!(nodes(&ann, "").await, json!(["web", "web"]));
    assert_eq!(nodes(owner, " d*").await, json!(["dock"]));
    assert_eq!(nodes(owner, " --last 2").await, json!(["web", "dock"]));
    assert_eq!(nodes(owner, " --label team=web").await, json!(["web", "web"]));
    assert!(ann.run(&words("history dock")).await.failure().contains("no node matches"));
}

#[tokio::test]
async fn a_job_that_outlives_the_gateway_is_unknown_until_its_node_lists_its_end() {
    let mut gateway = Gateway::start(chela!()).await;
    let node = gateway.paired_node(chela!(), &words("--exec full --display-name shed")).await;
    let (owner, folder) = (gateway.install.clone(), node.install.scratch());
    let script = "until [ -e go ]; do sleep 0.02; done; exit 5";
    let detach = [
        "exec",
        "shed",
        "--detach",
        "--json",
        "--cwd",
        folder.to_str().unwrap(),
        "--",
        "sh",
        "-c",
        script,
    ];
    let job_id = owner.run(&detach).await.json()["jobId"].take();
    let only = async || {
        let [entry] = &history(&owner, "").await[..] else { panic!("not one entry") };
        json!([entry["status"], entry["exitCode"], entry["detached"]])
    };
    assert_eq!(only().await, json!(["running", null, true]));
    let own_id = history(&owner, "").await[0]["jobId"].take();
    assert!(job_id.as_str().unwrap().contains(own_id.as_str().unwrap()), "{job_id} {own_id}");

    gateway.restart().await;
    assert_eq!(only().await, json!(["unknown", null, true]));
    std::fs::write(folder.join("go"), "").unwrap();
    wait_until("the job's end to be known", async || {
        owner.run(&["jobs"]).await;
        only().await == json!(["failed", 5, true])
    })
    .await;
}
