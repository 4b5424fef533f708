//! Operators with logins of their own.

use chela_testkit::{Gateway, Install, TOKEN, chela};

use crate::fleet::{ok, refused};
use crate::rig::{Claim, pending, words};

/// The line that `chela invite TERMS` prints, as arguments.
async fn invitation(gateway: &Gateway, terms: &str) -> String {
    let line = ok(&gateway.install, &format!("invite {terms}")).await;
    line.trim().trim_start_matches("chela ").into()
}

/// A machine that the gateway takes for a remote one, logged in.
pub async fn laptop(gateway: &Gateway, terms: &str) -> Install {
    let (laptop, login) = (chela!(), invitation(gateway, &format!("--operator {terms}")).await);
    ok(&laptop, &format!("{login} --header X-Real-IP:192.0.2.7")).await;
    laptop
}

#[tokio::test]
async fn a_laptop_logs_in_without_the_shared_token_and_is_listed_and_revoked_by_name() {
    let gateway = Gateway::start_with(chela!(), &["--tls"]).await;
    let _shed = gateway.paired_node(chela!(), &words("--exec full --display-name shed")).await;
    let _db = Claim::new("dock", &["system.run"]).join(&gateway).await;
    ok(&gateway.install, "label shed team=web").await;
    let ann = laptop(&gateway, "ann --label team=web").await;
    assert!(!(ann.read("credentials.json") + &ann.read("config.toml")).contains(TOKEN));

    assert_eq!(ok(&ann, "exec shed -- echo hi").await, "hi\n");
    assert_eq!(ok(&ann, "nodes").await.lines().count(), 2);
    assert!(refused(&ann, "exec dock -- true").await.contains("no node matches"));
    let table = ok(&gateway.install, "operators").await;
    assert!(["ann", "read,write", "team=web"].iter().all(|it| table.contains(it)), "{table}");

    for _ in 0..2 {
        ok(&gateway.install, "revoke --operator ann").await;
        laptop(&gateway, "ann").await;
    }
    assert!(refused(&ann, "nodes").await.contains("chela login CODE"));
    assert_eq!(ok(&gateway.install, "operators").await.matches("revoked").count(), 2);
}

#[tokio::test]
async fn a_limited_login_asks_and_only_an_approver_who_reaches_the_node_can_answer() {
    let gateway = Gateway::start(chela!()).await;
    let _shed = gateway.paired_node(chela!(), &words("--display-name shed")).await;
    ok(&gateway.install, "label shed team=web").await;
    let ann = laptop(&gateway, "ann --label team=web").await;
    let lead = laptop(&gateway, "lead --scopes approvals --label team=web").await;
    let outsider = laptop(&gateway, "outsider --scopes admin --label team=dock").await;
    let answer = async {
        let id = pending(&gateway, "exec").await["id"].take();
        let approve = format!("approve {} --yes", id.as_str().unwrap());
        assert!(refused(&outsider, &approve).await.contains("nothing that waits"));
        ok(&lead, &approve).await
    };
    assert_eq!(tokio::join!(ok(&ann, "exec shed -- echo hi"), answer).0, "hi\n");
}

#[tokio::test]
async fn each_command_works_with_the_one_scope_that_it_needs() {
    let gateway = Gateway::start(chela!()).await;
    let claim = Claim::new("shed", &[]);
    let _shed = claim.join(&gateway).await;

    let reader = laptop(&gateway, "reader --scopes read").await;
    assert!(ok(&reader, "nodes shed").await.contains("connected"));
    ok(&reader, "label shed").await;
    reader.spawn(&["watch"]).wait_for_line("Watching").await;
    for line in
        ["exec shed -- true", "locate shed", "label shed a=1", "invite", "pending", "operators"]
    {
        let error = refused(&reader, line).await;
        assert!(error.contains("this login has operator.read. An admin"), "{line}: {error}");
    }

    let approver = laptop(&gateway, "approver --scopes approvals").await;
    let question = r#"{"id":"asked","command":"ls","twoPhase":true}"#;
    ok(&gateway.install, &format!("call exec.approval.request {question}")).await;
    assert!(ok(&approver, "pending").await.contains("asked"));
    ok(&approver, "approve asked --yes").await;

    let keeper = laptop(&gateway, "keeper --scopes pairing").await;
    assert!(ok(&keeper, "operators").await.contains("keeper    you"));
    ok(&keeper, "rename shed barn").await;
    ok(&keeper, "revoke barn").await;
    assert!(claim.knock(&gateway).await.is_err());
    let request = ok(&keeper, "pending --json").await;
    assert!(request.contains(claim.key.id()), "{request}");
    let approve = format!("approve {} --yes", claim.key.id());
    let come_back = chela_testkit::wait_for("admission", async || claim.knock(&gateway).await.ok());
    tokio::join!(ok(&keeper, &approve), come_back);
    assert!(refused(&keeper, "revoke --operator reader").await.contains("missing scope"));
}

#[tokio::test]
async fn a_code_in_the_wrong_place_is_explained_and_not_spent() {
    let (gateway, other) = tokio::join!(Gateway::start(chela!()), Gateway::start(chela!()));
    let (login, pair) =
        (invitation(&gateway, "--operator ann").await, invitation(&gateway, "--no-qr").await);
    let (home, of_another) = (chela!(), chela!());
    assert!(refused(&home, &login.replacen("login", "pair", 1)).await.contains("`chela login`"));
    assert!(refused(&home, &pair.replacen("pair", "login", 1)).await.contains("`chela pair`"));
    assert!(refused(&gateway.install, &login).await.contains("--home"));
    ok(&of_another, &invitation(&other, "--no-qr").await).await;
    assert!(refused(&of_another, &login).await.contains("is that of a node of"));

    ok(&home, &format!("{pair} --display-name both")).await;
    ok(&home, &login).await;
    let node = home.spawn(&["run"]);
    node.wait_for_line("connected to").await;
    assert!(ok(&home, "nodes").await.contains("both  connected"));
    assert!(refused(&chela!(), &login).await.contains("already used"));
}
