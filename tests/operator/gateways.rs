//! An operator and a node that are given the addresses of two gateways of one cluster.

use chela_protocol::setup_code::SetupCode;
use chela_testkit::{Gateway, Install, Nats, PATIENCE, Process, TOKEN, chela, wait_until};
use rustix::process::Signal;
use tokio::net::{TcpListener, TcpStream};

struct Cluster {
    nats: Nats,
    gateways: [Gateway; 2],
}

impl Cluster {
    async fn start() -> Self {
        let nats = Nats::start().await;
        let gateways = [Self::gateway(&nats).await, Self::gateway(&nats).await];
        Self { nats, gateways }
    }

    async fn gateway(nats: &Nats) -> Gateway {
        Gateway::start_as_given(chela!(), &["--nats", &nats.url()]).await
    }

    /// A code of the first gateway's that has both addresses.
    async fn code(&self, terms: &[&str]) -> String {
        chela_testkit::wait_for("a code with both addresses", async || {
            let made = self.gateways[0].install.run(&[&["invite", "--json"], terms].concat()).await;
            let code = made.json()["setupCode"].as_str().unwrap().to_owned();
            (SetupCode::parse(&code).unwrap().urls.len() == 2).then_some(code)
        })
        .await
    }

    async fn login(&self) -> Install {
        let (ann, code) = (chela!(), self.code(&["--operator", "ann"]).await);
        ann.run(&["login", &code]).await.success();
        ann
    }
}

fn by_hand(urls: &[&str]) -> Install {
    chela!().with_env("OPENCLAW_GATEWAY_TOKEN", TOKEN).with_env("CHELA_URL", urls.join(","))
}

async fn node(install: &Install) -> Process {
    let node = install.spawn(&["run", "--display-name", "shed", "--exec", "full"]);
    node.wait_for_line("connected to").await;
    node
}

async fn admit(gateway: &Gateway, install: &Install) {
    let identity = install.run(&["identity", "--json"]).await.json();
    gateway.operator().await.admit(identity["deviceId"].as_str().unwrap()).await;
}

#[tokio::test]
async fn a_login_works_at_each_address_and_a_command_outlives_its_gateway() {
    let mut cluster = Cluster::start().await;
    let ann = cluster.login().await;
    let [first, second] = &mut cluster.gateways;
    let shed = second.paired_node(chela!(), &["--display-name", "shed", "--exec", "full"]).await;
    for url in [&first.url, &second.url] {
        assert!(ann.run(&["nodes", "--url", url]).await.success().contains("shed"));
    }

    let watch = ann.spawn(&["watch"]);
    watch.wait_for_line("Watching").await;
    let folder = shed.install.scratch();
    let script = "echo ran >>runs; echo started; until [ -e go ]; do sleep 0.05; done; echo ended";
    let cwd = folder.to_str().unwrap();
    let mut exec = ann.spawn(&["exec", "shed", "--cwd", cwd, "--", "sh", "-c", script]);
    exec.wait_for_line("started").await;
    first.process.kill();
    watch.wait_for_nth_line("Watching", 2).await;
    std::fs::write(folder.join("go"), "").unwrap();
    assert!(exec.wait_for_exit().await.success(), "{}", exec.log());
    exec.wait_for_line("ended").await;
    assert_eq!(std::fs::read_to_string(folder.join("runs")).unwrap(), "ran\n");
}

#[tokio::test]
async fn a_frozen_gateway_is_passed_over() {
    let cluster = Cluster::start().await;
    let (ann, [first, second]) = (cluster.login().await, &cluster.gateways);
    first.process.signal(Signal::STOP);
    // Waiting for each of these to time out would take a minute.
    let frozen = Vec::from_iter((0..6).map(|path| format!("{}/{path}", first.url))).join(",");
    let shed = by_hand(&[&frozen, &second.url]);
    let node = tokio::time::timeout(PATIENCE / 2, node(&shed)).await.unwrap();
    assert!(node.log().contains(&second.url), "{}", node.log());
    admit(second, &shed).await;
    for operator in [&ann, &shed] {
        assert_eq!(operator.run(&["exec", "shed", "--", "echo", "hi"]).await.success(), "hi\n");
    }
}

#[tokio::test]
async fn a_gateway_that_is_cut_off_is_passed_over() {
    let mut cluster = Cluster::start().await;
    cluster.nats.process.kill();
    let (cut_off, sound) = (&cluster.gateways[0], Gateway::start(chela!()).await);
    cut_off.process.wait_for_line("cut off from NATS").await;
    let refusal = by_hand(&[&cut_off.url]).run(&["nodes"]).await.failure();
    assert!(refusal.contains("cut off") && refusal.contains("other gateways"), "{refusal}");
    let both = by_hand(&[&cut_off.url, &sound.url]);
    let node = node(&both).await;
    assert!(node.log().contains(&sound.url), "{}", node.log());
    assert!(both.run(&["nodes"]).await.success().contains("shed"));
}

#[tokio::test]
async fn a_channel_works_when_its_connection_lands_on_another_gateway_than_the_link() {
    let cluster = Cluster::start().await;
    let args = ["--display-name", "shed", "--exec", "full"];
    let _shed = cluster.gateways[0].paired_node(chela!(), &args).await;
    for mut ports in [[0, 1], [1, 0]].map(|it| it.map(|place| cluster.gateways[place].port())) {
        let balancer = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let operator = by_hand(&[&format!("ws://{}", balancer.local_addr().unwrap())]);
        wait_until("the node to be known at both", async || {
            let there = cluster.gateways[1].install.run(&["nodes", "--connected"]).await;
            there.success().contains("shed")
        })
        .await;
        tokio::spawn(async move {
            while let Ok((mut client, _)) = balancer.accept().await {
                let mut gateway = TcpStream::connect(("127.0.0.1", ports[0])).await.unwrap();
                ports.reverse();
                tokio::spawn(async move {
                    let _ = tokio::io::copy_bidirectional(&mut client, &mut gateway).await;
                });
            }
        });
        operator.write("input", "piped\n");
        let mut cat = operator.command(&["exec", "-i", "shed", "--", "cat"]);
        cat.stdin(std::fs::File::open(operator.home().join("input")).unwrap());
        assert_eq!(chela_testkit::Finished::of(cat).await.success(), "piped\n");
    }
}
