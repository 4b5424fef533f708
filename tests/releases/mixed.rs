//! What 0.1.0 could do works in every mix of the two releases.

use chela_testkit::{Gateway, TOKEN, wait_until};
use rustix::process::{Pid, Signal, test_kill_process};

use crate::rig::Release::{self, New, Old};
use crate::rig::{Desk, words};

async fn whole_round(gateway: Release, node: Release, operator: Release) {
    let gateway = Gateway::start_with(gateway.install(), &["--no-auto-approve-local"]).await;
    let desk = Desk::new(operator.install(), &gateway).await;

    let shed = node.install();
    let on_shed = desk.join_by_code(&shed, "--display-name shed --exec full").await;
    let barn = node.install().with_env("OPENCLAW_GATEWAY_TOKEN", TOKEN);
    let barn = barn.spawn(&["run", "--url", &gateway.url, "--display-name", "barn"]);
    desk.run(&format!("approve {} --yes", desk.pending("device").await)).await.success();
    barn.wait_for_line("connected to").await;

    let listed = desk.run("nodes").await.success();
    for name in ["shed", "barn"] {
        let is_its_row = |line: &str| line.contains(name) && line.contains("connected");
        assert!(listed.lines().any(is_its_row) && !listed.contains("pending"), "{listed}");
    }

    let script = "seq 50000; echo oops >&2; exit 3";
    let ran = desk.0.run(&["exec", "shed", "--", "sh", "-c", script]).await;
    assert_eq!((ran.code, &*ran.stderr), (Some(3), "oops\n"));
    assert!(ran.stdout == String::from_iter((1..=50_000).map(|n| format!("{n}\n"))));

    approvals(&desk).await;

    let mut exec = desk.0.spawn(&["exec", "shed", "--", "sh", "-c", "echo pid $$; exec sleep 600"]);
    let pid = exec.wait_for_line("pid ").await["pid ".len()..].parse().unwrap();
    exec.signal(Signal::INT);
    assert_eq!(exec.wait_for_exit().await.code(), Some(130));
    let pid = Pid::from_raw(pid).unwrap();
    wait_until("the program to end", async || test_kill_process(pid).is_err()).await;

    desk.run("revoke shed").await.success();
    on_shed.wait_for_line("rotated or revoked").await;
    assert!(desk.run("exec shed -- true").await.failure().contains("no node matches"));
}

/// barn runs only what an operator approves.
async fn approvals(desk: &Desk) {
    assert_eq!(desk.run("exec barn --yes -- echo by myself").await.success(), "by myself\n");
    let all = desk.run("exec --all --yes -- echo both").await.success();
    assert_eq!(all.matches("both").count(), 2, "{all}");

    let mut refused = desk.0.spawn(&words("exec barn -- echo never"));
    desk.run(&format!("reject {}", desk.pending("exec").await)).await.success();
    assert_eq!(refused.wait_for_exit().await.code(), Some(126));

    let mut allowed = desk.0.spawn(&words("exec barn -- expr 40000 + 2"));
    desk.run(&format!("approve {} --yes --always", desk.pending("exec").await)).await.success();
    assert_eq!(allowed.wait_for_exit().await.code(), Some(0));
    allowed.wait_for_line("40002").await;
    assert_eq!(desk.run("exec barn -- expr 40000 + 2").await.success(), "40002\n");
}

macro_rules! mixes {
    ($($name:ident: $gateway:ident, $node:ident, $operator:ident;)*) => {$(
        #[tokio::test]
        #[ignore = "needs chela 0.1.0; `make test-releases` builds it"]
        async fn $name() {
            whole_round($gateway, $node, $operator).await;
        }
    )*};
}

mixes! {
    only_the_gateway_is_new: New, Old, Old;
    only_the_gateway_is_old: Old, New, New;
    only_the_node_is_new: Old, New, Old;
    only_the_node_is_old: New, Old, New;
    only_the_operator_is_new: Old, Old, New;
    only_the_operator_is_old: New, New, Old;
}
