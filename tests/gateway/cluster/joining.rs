//! Starting, being cut off, and coming back.

use chela_protocol::setup_code::SetupCode;
use chela_testkit::{Install, Process, chela, json, wait_until};

use super::*;
use crate::http::get;

async fn until_ready(gateway: &Gateway, status: u16) {
    let is_so = async || get(gateway, "/readyz", "Host: localhost\r\n").await.status == status;
    wait_until("the readiness to change", is_so).await;
}

#[tokio::test]
async fn without_nats_it_grants_nothing_closes_its_links_and_recovers_by_itself() {
    let mut nats = Nats::start().await;
    let gateway = member(&nats, "").await;
    let device = Caller::node(&["system.which"]);
    let mut node = device.serve(&gateway).await;
    let mut owner = admin(&gateway).await;
    nats.process.kill();
    let id = owner.send("invitation.create", json!({})).await;
    assert_eq!(owner.closed().await.0, 1013);
    assert!(owner.unread.iter().all(|frame| frame["id"] != id));
    assert_eq!(node.closed().await.0, 1013);
    until_ready(&gateway, 503).await;
    let (code, reason) = Peer::open(&gateway, &[]).await.unwrap().closed().await;
    assert!(code == 1013 && reason.contains("cut off from NATS"), "{reason}");

    nats.restart().await;
    until_ready(&gateway, 200).await;
    let mut owner = admin(&gateway).await;
    until_connected(&mut owner, device.id(), false).await;
    device.token(&node.device_token()).remote().connect(&gateway).await;
}

async fn start(install: &Install, args: &[&str]) -> Process {
    let process = install.spawn(&[&["gateway", "--port", "0"], args].concat());
    process.wait_for_line("listening on").await;
    process
}

#[tokio::test]
async fn empty_homes_come_to_one_token_and_certificate_which_nats_does_not_store() {
    let nats = Nats::start().await;
    let (homes, url) = ([chela!(), chela!(), chela!()], nats.url());
    let args = ["--tls", "--nats", &url];
    let _running = futures_util::future::join_all(homes.iter().map(|it| start(it, &args))).await;
    let stored = texts_under(&nats.store()).concat();
    assert!(stored.contains("steady_ms"));
    for name in ["gateway/token", "gateway/tls.pem"] {
        let secret = homes[0].read(name);
        assert!(homes.iter().all(|home| home.read(name).trim() == secret.trim()), "{name}");
        assert!(secret.lines().filter(|it| it.len() > 30).all(|line| !stored.contains(line)));
    }
    let code = chela_testkit::wait_for("a code with every address", async || {
        let code = SetupCode::parse(&homes[2].run(&["invite"]).await.success()).unwrap();
        (code.urls.len() == 3).then_some(code)
    })
    .await;
    assert!(code.tls_fingerprint.is_some());
    assert!(!texts_under(&nats.store()).concat().contains(code.bootstrap_token.expose()));
}

#[tokio::test]
async fn a_code_is_refused_while_its_pin_would_fit_only_some_gateways() {
    let nats = Nats::start().await;
    let own = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let pem = own.cert.pem() + &own.signing_key.serialize_pem();
    let odd = configured("tls_cert = 'own.pem'\ntls_key = 'own.pem'").with_file("own.pem", pem);
    let _odd = Gateway::start_as_given(odd, &["--nats", &nats.url()]).await;
    let gateway = member(&nats, "tls = true").await;
    assert!(gateway.install.run(&["invite"]).await.failure().contains("different certificates"));
}

#[tokio::test]
async fn each_kind_of_credential_is_read_and_a_wrong_one_is_named() {
    // The example pair from the NATS documentation.
    let (seed, key) = (
        "SUACSSL3UAHUDXKFSNVUZRF5UHPMWZ6BFDTJ7M6USDXIEDNPPQYYYCU3VY",
        "UDXU4RCSJNZOIQHZNWXHXORDPRTGNJAHAHFRGZNEEJCPQTT2M7NLCNF4",
    );
    for (authorization, credentials) in [
        ("token: s3cret".to_owned(), "s3cret\r\n"),
        ("user: chela, password: 'pass:word'".to_owned(), "chela:pass:word\n"),
        (format!("users: [{{ nkey: {key} }}]"), seed),
    ] {
        let nats = Nats::start_with(&format!("authorization {{ {authorization} }}")).await;
        let settings = format!("nats = '{}'\nnats_credentials = 'login'", nats.url());
        let install = configured(&settings).with_file("login", "wrong-secret");
        let refusal = install.run(&["gateway", "--port", "0"]).await.failure();
        assert!(
            refusal.contains("check --nats-credentials") && !refusal.contains("wrong-secret"),
            "{refusal}"
        );
        install.write("login", credentials);
        start(&install, &[]).await;
    }
}

#[tokio::test]
async fn a_token_that_was_replaced_never_comes_back() {
    let (nats, home) = (Nats::start().await, chela!());
    let args = ["--nats", &nats.url()];
    start(&home, &args).await.stop().await;
    let old = home.read("gateway/token");
    let _given_another = member(&nats, "").await;
    let forgetful = start(&home, &args).await;
    assert!(forgetful.log().contains("give it the same --token-file"));
    assert_ne!(home.read("gateway/token"), old);
    let file = home.scratch().join("backup");
    let report = home.run(&["gateway", "backup", file.to_str().unwrap()]).await.stderr;
    assert!(report.contains("does not hold the shared secret"), "{report}");
}

#[tokio::test]
async fn tls_files_are_read_as_editors_save_them() {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (certificate, key) = (made.cert.pem(), made.signing_key.serialize_pem());
    let saved = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let install = configured("nats_ca = 'ca.pem'\nnats_cert = 'ca.pem'\nnats_key = 'key.pem'")
        .with_file("server.pem", certificate.clone() + &key)
        .with_file("ca.pem", saved(&certificate))
        .with_file("key.pem", saved(&key));
    let pem = install.home().join("server.pem");
    let tls =
        format!("tls {{ cert_file: {pem:?}, key_file: {pem:?}, ca_file: {pem:?}, verify: true }}");
    let nats = Nats::start_with(&tls).await;
    start(&install, &["--nats", &nats.url()]).await;
}

#[tokio::test]
async fn it_names_a_missing_permission_and_a_log_that_is_gone() {
    let user = "{ user: a, password: b, permissions: { subscribe: ['_INBOX.>'] } }";
    let deaf = Nats::start_with(&format!("authorization {{ users: [{user}] }}")).await;
    let install = configured("nats_credentials = 'login'").with_file("login", "a:b");
    let waiting = install.spawn(&["gateway", "--port", "0", "--nats", &deaf.url()]);

    let mut nats = Nats::start().await;
    let gateway = member(&nats, "").await;
    nats.process.kill();
    std::fs::remove_dir_all(nats.store()).unwrap();
    nats.restart().await;
    gateway.process.wait_for_line("NATS no longer has the cluster's log").await;
    until_ready(&gateway, 503).await;
    waiting.wait_for_line("publish and subscribe to chela.>").await;
    assert!(!waiting.log().contains("listening on"));
}

#[tokio::test]
async fn mistakes_are_refused_with_the_next_step() {
    for (args, advice) in [
        (&["--nats", "nats://user:hush@127.0.0.1"][..], "--nats-credentials"),
        (&["--nats", "nats.invalid:4222"], "tls://"),
        (&["--nats", "http://127.0.0.1:4222"], "nats://HOST:4222"),
        (&["--nats", "127.0.0.1", "--nats-name", "a.b"], "letters, digits"),
        (&["--nats", "127.0.0.1", "--nats-ca", "missing.pem"], "does not exist"),
        (&["--nats-name", "fleet"], "add --nats"),
    ] {
        let refusal = chela!().run(&[&["gateway"], args].concat()).await.failure();
        assert!(refusal.contains(advice) && !refusal.contains("hush"), "{args:?}: {refusal}");
    }

    let nats = Nats::start().await;
    let mut gateway = member(&nats, "").await;
    let mut single = single_gateway("").await;
    Caller::node(&[]).connect(&single).await;
    single.process.kill();
    let refusal = single.install.run(&["gateway", "--nats", &nats.url()]).await.failure();
    assert!(refusal.contains("gateway restore FILE --nats"), "{refusal}");

    gateway.process.kill();
    assert!(gateway.install.run(&["gateway"]).await.failure().contains("start it with --nats"));
    let elsewhere = ["gateway", "--nats", &nats.url(), "--nats-name", "typo"];
    assert!(
        gateway.install.run(&elsewhere).await.failure().contains("check --nats and --nats-name")
    );
}
