use chela_protocol::setup_code::SetupCode;
use chela_testkit::{Gateway, Process, chela, json};

use crate::pairing::invitation;
use crate::scripted::{ISSUED, RARE_TICKS, SHARED, Scripted};
use crate::{shell, status_in, text};

#[tokio::test]
async fn a_rejected_token_leads_to_one_try_with_the_secret_and_then_to_rereading() {
    let gateway = Scripted::start().await;
    let install = chela!()
        .with_file("token", format!("\u{feff}{SHARED}\r\n"))
        .with_file("config.toml", "token_file = 'token'");
    let mut node = install.spawn(&["run", "--url", &gateway.url]);
    assert_eq!(gateway.admit(RARE_TICKS).await.token(), Some(SHARED));

    for expected in [ISSUED, SHARED] {
        let visit = gateway.visit().await;
        assert_eq!(visit.token(), Some(expected));
        visit.reject_token().await;
    }
    let status = status_in(&install, "rejected").await;
    assert!(text(&status["nextStep"]).contains("chela pair"));
    assert!(node.is_running());

    // Neither rejected one is sent again meanwhile: the very next visit has the new one.
    install.write("token", "a-new-shared-secret");
    assert_eq!(gateway.admit(RARE_TICKS).await.token(), Some("a-new-shared-secret"));
    node.wait_for_nth_line("connected to", 2).await;
    assert!(![SHARED, ISSUED, "a-new-shared"].iter().any(|secret| node.log().contains(secret)));
}

#[tokio::test]
async fn a_rotated_token_is_replaced_by_way_of_the_shared_secret() {
    let gateway = Gateway::start(chela!()).await;
    let node = gateway.paired_node(chela!(), &["--exec", "full"]).await;
    let before = node.install.read("credentials.json");
    node.operator
        .call("device.token.rotate", json!({ "deviceId": node.id, "role": "node" }))
        .await
        .unwrap();
    node.process.wait_for_nth_line("connected to", 2).await;
    assert_eq!(node.invoke("system.run", shell("echo back")).await.unwrap()["stdout"], "back\n");
    assert_ne!(node.install.read("credentials.json"), before);
}

#[tokio::test]
async fn a_revoked_node_stays_up_and_takes_over_a_new_pairing() {
    let gateway = Gateway::start(chela!()).await;
    let operator = gateway.operator().await;
    let install = chela!();
    let paired = install.run(&["pair", &invitation(&operator).await, "--json"]).await.json();
    let node = install.spawn(&["run"]);
    status_in(&install, "connected").await;

    operator
        .call("device.token.revoke", json!({ "deviceId": paired["deviceId"], "role": "node" }))
        .await
        .unwrap();
    assert!(text(&status_in(&install, "rejected").await["cause"]).contains("rotated or revoked"));
    install.run(&["pair", &invitation(&operator).await]).await.success();
    assert_eq!(status_in(&install, "connected").await["pid"], node.id());
}

#[tokio::test]
async fn a_stored_token_goes_only_to_the_gateway_that_issued_it() {
    let (issuer, other) = (Scripted::start().await, Scripted::start().await);
    let install = chela!();
    let node = issuer.node(&install);
    let _link = issuer.admit(RARE_TICKS).await;
    node.wait_for_line("connected to").await;
    drop(node);

    let node = install.spawn(&["run", "--url", &other.url]);
    assert_eq!(other.visit().await.token(), None);
    drop(node);
    let _node = install.spawn(&["run", "--url", &issuer.url]);
    assert_eq!(issuer.visit().await.token(), Some(ISSUED));
}

#[tokio::test]
async fn each_source_of_the_secret_is_used_in_its_order() {
    let gateway = Scripted::start().await;
    let file = chela!().with_file("config.toml", "token = 'from-file'");
    let zero = file.clone().with_env("ZERO_GATEWAY_TOKEN", "from-zero");
    let both = zero.clone().with_env("OPENCLAW_GATEWAY_TOKEN", "from-openclaw");
    let password = file.clone().with_env("OPENCLAW_GATEWAY_PASSWORD", "pw");
    for (install, flags, auth) in [
        (&file, &[][..], json!({ "token": "from-file" })),
        (&zero, &[], json!({ "token": "from-zero" })),
        (&both, &[], json!({ "token": "from-openclaw" })),
        (&both, &["--token", "from-flag"], json!({ "token": "from-flag" })),
        (&password, &[], json!({ "password": "pw" })),
    ] {
        let mut node = install.spawn(&[&["run", "--url", &gateway.url], flags].concat());
        let visit = gateway.visit().await;
        node.kill();
        assert_eq!(visit.connect["params"]["auth"], auth);
    }
}

#[tokio::test]
async fn a_protocol_mismatch_says_which_side_to_upgrade_and_is_retried() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let node = gateway.node(&install);
    for (expected, advice) in [(5, "upgrade chela"), (2, "upgrade the gateway")] {
        let details = json!({ "code": "PROTOCOL_MISMATCH", "expectedProtocol": expected });
        gateway
            .visit()
            .await
            .refuse(json!({ "code": "INVALID_REQUEST", "message": "no", "details": details }))
            .await;
        node.wait_for_line(advice).await;
    }
}

#[tokio::test]
async fn a_refused_setup_code_earns_its_author_no_other_secret() {
    let (author, install) =
        (Scripted::start().await, chela!().with_env("OPENCLAW_GATEWAY_TOKEN", SHARED));
    install.write(
        "config.toml",
        "url = 'ws://127.0.0.1:1'\ntoken = 'for-the-old-one'\nheader = 'X-Key: k'",
    );
    let code = json!({ "url": author.url, "bootstrapToken": "b" }).to_string();
    let code = SetupCode::from_json(code.as_bytes()).unwrap().encode();
    let refuse = async {
        let visit = author.visit().await;
        assert_eq!((visit.token(), visit.request.headers().get("x-key")), (None, None));
        visit.reject_token().await;
    };
    let pair = ["pair", code.expose()];
    // A second try would stall on the unanswered socket, and end with another error.
    assert!(tokio::join!(install.run(&pair), refuse).0.failure().contains("rejected by"));
}

#[tokio::test]
async fn a_stopped_gateways_token_does_not_go_to_whoever_has_its_port() {
    let gateway = chela!().with_file("config.toml", "token = 'configured'");
    let mut process = gateway.spawn(&["gateway", "--port", "0"]);
    let line = process.wait_for_line("listening on").await;
    process.kill();
    let port: u16 = line.rsplit(':').next().unwrap().parse().unwrap();
    let squatter = Scripted::on(tokio::net::TcpListener::bind(("127.0.0.1", port)).await.unwrap());
    let _node = gateway.spawn(&["run"]);
    assert_eq!(squatter.visit().await.token(), Some("configured"));
}

#[tokio::test]
async fn a_token_from_a_pipe_is_read_once_and_kept() {
    let (gateway, install) = (Scripted::start().await, chela!());
    let mut bash = install.tool("bash");
    bash.args(["-c", r#"exec "$0" run --url "$1" --token-file <(echo piped)"#])
        .arg(install.program())
        .arg(&gateway.url);
    let _node = Process::spawn(bash);
    for _ in 0..2 {
        assert_eq!(gateway.visit().await.token(), Some("piped"));
    }
}
