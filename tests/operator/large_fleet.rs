//! The operator's commands on a fleet whose listings do not fit a frame.

use chela_testkit::{Gateway, chela};

use crate::rig::Claim;

const COUNT: usize = 30;

#[tokio::test]
async fn commands_page_through_what_would_overflow() {
    let install = chela!().with_file("config.toml", "[gateway]\nmax_payload = 4096\n");
    let gateway = Gateway::start(install).await;
    let run = async |args: &[&str]| gateway.install.run(args).await;
    let mut nodes = Vec::new();
    for place in 0..COUNT {
        let claim = Claim::new(&format!("node-{place}"), &["system.which"]);
        nodes.push(claim.knock(&gateway).await.unwrap());
    }
    for method in ["node.list", "device.pair.list", "node.pair.list", "system-presence"] {
        assert!(run(&["call", method]).await.failure().contains("ask for pages"), "{method}");
    }
    let count = async |args: &[&str]| run(args).await.json().as_array().unwrap().len();
    assert_eq!(count(&["nodes", "--json"]).await, COUNT);
    assert_eq!(count(&["nodes", "node-1*", "--json"]).await, 11);
    assert_eq!(count(&["nodes", "node-1,NODE-2,node-1", "--json"]).await, 2);
    assert!(run(&["nodes", "nod-17"]).await.failure().contains("did you mean `node-17`"));

    let waiting = run(&["pending", "--json"]).await.json();
    assert_eq!(waiting.as_array().unwrap().len(), COUNT);
    run(&["approve", waiting[7]["requestId"].as_str().unwrap(), "--yes"]).await.success();
    assert_eq!(count(&["pending", "--json"]).await, COUNT - 1);

    let watch = gateway.install.spawn(&["watch", "presence"]);
    watch.wait_for_line("Watching").await;
    run(&["revoke", "node-3", "--remove"]).await.success();
    watch.wait_for_line("(node-3) went").await;
    let _late = Claim::new("late", &[]).knock(&gateway).await.unwrap();
    watch.wait_for_line("(late) came").await;
    assert_eq!(watch.log().matches(") came").count(), 1, "{}", watch.log());
}
