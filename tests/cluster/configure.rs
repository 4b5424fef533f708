//! `packaging/cluster/configure`.

use std::os::unix::fs::PermissionsExt;

use chela_testkit::{Finished, Install, chela};

use crate::script;

async fn configure(place: &Install, nats: &str, gateways: &str, balancer: &str) -> Finished {
    let mut command = place.tool(script("configure"));
    command.args(["fleet", "--nats", nats, "--gateways", gateways, "--balancer", balancer]);
    Finished::of(command).await
}

#[tokio::test]
async fn a_second_run_adds_a_gateway_and_keeps_the_secrets() {
    let place = chela!();
    let path = |name: &str| place.scratch().join("fleet").join(name);
    let read = |name: &str| std::fs::read_to_string(path(name)).unwrap();
    configure(&place, "a,b,c:5000", "a,b", "fleet.example:443").await.success();
    let secrets = [read("gateway-1/nats-credentials"), read("nats-1/ca.crt")];
    configure(&place, "a,b,c:5000", "a,b,10.0.0.4", "fleet.example:443").await.success();

    assert_eq!([read("gateway-3/nats-credentials"), read("gateway-3/nats-ca.crt")], secrets);
    assert!(read("haproxy.cfg").contains("server gateway-3 10.0.0.4:18789"));
    assert!(read("nats-1/nats.conf").contains("nats://c:7000"));
    for secret in ["ca.key", "nats-1/nats.conf", "nats-1/server.key", "gateway-1/nats-credentials"]
    {
        assert_eq!(path(secret).metadata().unwrap().permissions().mode() & 0o077, 0, "{secret}");
    }
}

#[tokio::test]
async fn it_refuses_addresses_that_would_not_work_or_not_be_safe() {
    for (nats, gateways, balancer, cause) in [
        ("a,b", "a", "lb", "three or more"),
        ("a,b,b", "a", "lb", "three or more"),
        ("a,b,c:65000", "a", "lb", "a port up to 63535"),
        ("a,b,c", "wss://a", "lb", "is not an address"),
        ("a,b,c", "a,,b", "lb", "is not an address"),
        ("a,b,c", "a", "lb,lb2", "usage"),
        ("a,b,c", "a,127.0.0.1", "lb", "would count as local"),
    ] {
        let place = chela!();
        let said = configure(&place, nats, gateways, balancer).await.failure();
        assert!(said.contains(cause), "{said}");
        assert!(!place.scratch().join("fleet").exists());
    }
}
