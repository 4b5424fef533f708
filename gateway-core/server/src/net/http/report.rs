//! The gateway's metrics, in Prometheus's text format.
//!
//! Every label has a fixed set of values, so the report is as long for ten thousand nodes as for one.

use std::sync::atomic::Ordering::Relaxed;

use chela_protocol::access::Role;
use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::metrics::{FailedLogin, Metrics};
use crate::state::Gateway;

pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;

pub fn report(gateway: &Gateway) -> String {
    let mut report = Report(Registry::with_prefix("chela_gateway"));
    report.add_process(gateway);
    report.add_state(gateway);
    report.add_logins(&gateway.metrics);
    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = prometheus_text::encode(&mut text, &report.0);
    text
}

struct Report(Registry);

type Label = [(&'static str, &'static str); 1];

fn signed(count: impl TryInto<i64>) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

impl Report {
    fn add_process(&mut self, gateway: &Gateway) {
        let version = [(env!("CARGO_PKG_VERSION"), 1)];
        self.gauges("build_info", "Always 1, with the release as a label", "version", &version);
        let started = gateway.metrics.started_ms / 1000;
        self.gauge("start_time_seconds", "When the gateway started, in Unix time", started);
        let most = gateway.config.settings.max_connections;
        self.gauge("max_connections", "The limit on connections", most);
        self.counter("store_writes", "Writes to the database", gateway.store.writes());
        let failures = gateway.store.failures();
        self.counter("store_failures", "Writes and syncs of the database that failed", failures);
    }

    fn add_state(&mut self, gateway: &Gateway) {
        let (now_ms, state) = (gateway.store.now().steady_ms, gateway.state());
        let own =
            |role| state.sessions.all().filter(|it| it.role == role && it.host().is_none()).count();
        let (registry, connected) =
            (&state.registry, [Role::Node, Role::Operator].map(|it| (it.as_str(), own(it))));
        if let Some(peers) = &gateway.peers {
            let (members, is_in_touch) =
                (state.roster.members.len() + 1, peers.standing.is_in_touch());
            self.gauge("cluster_gateways", "Gateways in the cluster, with this one", members);
            self.gauge(
                "cluster_in_touch",
                "1 while NATS confirms this gateway's writes",
                is_in_touch,
            );
        }
        self.gauges("connections", "Connections that have logged in", "role", &connected);
        let paired = [Role::Node, Role::Operator].map(|role| {
            (role.as_str(), registry.devices().filter(|it| it.grant(role).is_some()).count())
        });
        self.gauges("paired_devices", "Devices that are admitted", "role", &paired);
        let waiting = [
            ("device", registry.waiting_devices().count()),
            ("commands", registry.waiting_nodes().count()),
            ("exec", state.approvals.open(now_ms).count()),
        ];
        self.gauges("pending_requests", "Requests that wait for an approval", "kind", &waiting);
        self.gauge("invokes_running", "Invokes under way", state.invokes.count());
        let ended = [("ok", state.invokes.succeeded), ("error", state.invokes.failed)];
        self.counters("invokes", "Invokes that have ended", "outcome", &ended);
    }

    fn add_logins(&mut self, metrics: &Metrics) {
        let logins = [
            ("node", metrics.node_logins.load(Relaxed)),
            ("operator", metrics.operator_logins.load(Relaxed)),
        ];
        self.counters("logins", "Connections that were admitted", "role", &logins);
        let failed = [
            ("credential", FailedLogin::Credential),
            ("signature", FailedLogin::Signature),
            ("locked_out", FailedLogin::LockedOut),
        ]
        .map(|(name, why)| (name, metrics.failed_logins[why as usize].load(Relaxed)));
        self.counters("failed_logins", "Logins that failed, over HTTP too", "reason", &failed);
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl TryInto<i64>) {
        self.0.register(name, help, ConstGauge::new(signed(value)));
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    fn gauges(&mut self, name: &str, help: &str, by: &'static str, rows: &[(&'static str, usize)]) {
        let family = Family::<Label, Gauge>::default();
        for &(label, value) in rows {
            family.get_or_create(&[(by, label)]).set(signed(value));
        }
        self.0.register(name, help, family);
    }

    fn counters(&mut self, name: &str, help: &str, by: &'static str, rows: &[(&'static str, u64)]) {
        let family = Family::<Label, Counter>::default();
        for &(label, value) in rows {
            family.get_or_create(&[(by, label)]).inc_by(value);
        }
        self.0.register(name, help, family);
    }
}
