//! Invokes, pairings and revokes go on while gateways and NATS servers are killed, frozen and cut
//! apart. `CHELA_SEED` picks the order of the faults, their moments and the gateways that are asked.
//! `CLUSTER_LOGS` prints the servers' logs after a run that has passed, too.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use chela_client::Connection;
use chela_testkit::{PATIENCE, Value, json};
use futures_util::future::join;

use crate::fault::Blow::{self, Cut, Freeze, Kill, Unplug, Wipe};
use crate::fault::Fault;
use crate::fault::Victim::{
    self, Everything, Follower, Gateway, GatewayAndFollower, GatewayAndLeader, Leader, Majority,
};
use crate::invokes::Invokes;
use crate::network::isolated;
use crate::pairings::Pairings;
use crate::servers::{Server, Servers};
use crate::wire::{Device, Operator, end_of};
use crate::{TRY, insist};

const GATEWAY_LOST: &str = "nodes serve again, a gateway lost";
const FOLLOWER_LOST: &str = "nodes serve again, a NATS follower lost";
const MACHINE_LOST: &str = "nodes serve again, a gateway and a NATS follower lost";
const ELECTION: &str = "nodes serve again, NATS without a leader";
const NO_MAJORITY: &str = "nodes serve again, NATS without a majority for up to 6 s";
const CUT_OFF: &str = "a gateway cut from NATS closes its links and fails /readyz";
const WITH_MINORITY: &str = "the same, left with one NATS server";
const WHOLE: &str = "all servers are ready after a fault's end";
const REVOKE: &str = "a revoke closes a link at another gateway";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Length {
    /// Until the other servers have taken over, and done a part of the work.
    Lasting,
    /// Up to 6 s, so that it may end just as the others notice.
    Brief,
}
use Length::{Brief, Lasting};

type Round = (Blow, Victim, Length);

#[derive(Default)]
struct Times(BTreeMap<&'static str, Vec<Duration>>);

impl Times {
    fn add(&mut self, what: &'static str, time: Duration) {
        let times = self.0.entry(what).or_default();
        times.push(time);
        times.sort();
    }

    fn worst(&self, what: &str) -> Duration {
        *self.0[what].last().unwrap()
    }

    fn print(&self) {
        for (what, times) in &self.0 {
            let (count, median, worst) = (times.len(), times[times.len() / 2], self.worst(what));
            println!("{what}: median {median:.2?}, worst {worst:.2?}, of {count}");
        }
    }
}

/// What is made ready before a gateway is cut off, to try on it afterwards.
struct Stranded {
    gateway: usize,
    link: Connection,
    invited: Device,
}

impl Stranded {
    async fn prepare(operator: &Operator, gateway: usize) -> Self {
        let invited = Device::invited(&operator.invite().await);
        let link =
            async |within| operator.device.connect(&operator.gateways[gateway], within).await;
        Self { gateway, link: insist("a link", link).await, invited }
    }

    /// Checks that it grants nothing, and gives the time until it has stepped back.
    async fn check(self, operator: &Operator, server: &Server) -> Duration {
        let (began, target) = (Instant::now(), &operator.gateways[self.gateway]);
        let client = self.link.client.clone();
        let asks = async {
            let invite = client.call_by_name::<_, Value>("invitation.create", json!({}), PATIENCE);
            let (invitation, paired) = join(invite, self.invited.redeem(target, PATIENCE)).await;
            assert!(invitation.is_err(), "a gateway that is cut off made an invitation");
            assert!(paired.is_err(), "a gateway that is cut off paired a device");
        };
        let steps_back = async {
            end_of(self.link).await;
            insist("a 503 from /readyz", async |_| match server.readyz().await {
                Err(error) if error.contains("503") => Ok(()),
                other => Err(format!("{other:?}")),
            })
            .await;
            let took = began.elapsed();
            let login = operator.device.connect(target, TRY).await;
            assert!(login.is_err(), "a gateway that is cut off let an operator in");
            took
        };
        join(asks, steps_back).await.1
    }
}

struct Run<'a> {
    servers: Servers,
    operator: &'a Operator,
    invokes: &'a Invokes<'a>,
    pairings: &'a Pairings<'a>,
    random: fastrand::Rng,
    times: Times,
}

impl Run<'_> {
    /// One fault. A `batch` of invokes meets its start, another its middle and a third its end.
    async fn round(&mut self, round: Round, batch: usize) {
        let Self { servers, operator, invokes, pairings, random, times } = self;
        let (blow, victim, length) = round;
        let leaders = servers.settle().await;
        times.add(REVOKE, pairings.pair_and_revoke().await);
        let fault = Fault::aim(blow, victim, servers, leaders).await;
        let stranded = match fault.stranded_gateway().filter(|_| length == Lasting) {
            Some(gateway) => Some(Stranded::prepare(operator, gateway).await),
            None => None,
        };
        let connects = invokes.connects();
        invokes.release(batch);
        invokes.drain_to(random.usize(batch / 2..batch)).await;

        let numbers = |servers: &[usize]| Vec::from_iter(servers.iter().map(|it| it + 1));
        let (gateways, nats) = (numbers(&fault.gateways), numbers(&fault.nats));
        println!("{:.3} {round:?}: gateways {gateways:?}, NATS {nats:?}", jiff::Timestamp::now());
        fault.strike(servers).await;
        let brief = Duration::from_millis(random.u64(..6000));
        let mut healed = None;
        let meanwhile = async {
            invokes.release(batch);
            if length == Brief {
                tokio::time::sleep(brief).await;
                fault.heal(servers).await;
                healed = Some(Instant::now());
            }
            if let Some(stranded) = stranded {
                let server = &servers.gateways[stranded.gateway];
                let what = if fault.nats.is_empty() { CUT_OFF } else { WITH_MINORITY };
                times.add(what, stranded.check(operator, server).await);
            }
            join(invokes.drain_to(0), pairings.pair_and_keep()).await;
        };
        let outage = invokes.longest_outage(&fault.gateways, meanwhile).await;
        // Asked now, since a server that comes back may call an election of its own.
        let kept_its_leader = !fault.nats.contains(&leaders.log)
            && servers
                .leaders_seen_by(leaders.log)
                .await
                .is_ok_and(|(now, _)| now.log == leaders.log);

        invokes.release(batch);
        if healed.is_none() {
            fault.heal(servers).await;
        }
        let healed = healed.unwrap_or_else(Instant::now);
        servers.settle().await;
        let whole = healed.elapsed();
        invokes.drain_to(0).await;
        let what = match victim {
            Majority | Everything => NO_MAJORITY,
            _ if !kept_its_leader => ELECTION,
            Gateway => GATEWAY_LOST,
            GatewayAndFollower => MACHINE_LOST,
            _ => FOLLOWER_LOST,
        };
        times.add(what, outage);
        times.add(WHOLE, whole);
        let moves = invokes.connects() - connects;
        println!(
            "    {what}: {outage:.2?}, with {moves} new links; whole {whole:.2?} after the end"
        );
    }
}

async fn survives(mut rounds: Vec<Round>, total: usize, seed: u64) -> Times {
    let seed = std::env::var("CHELA_SEED").map_or(seed, |it| it.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    random.shuffle(&mut rounds);
    // Whatever is known after this one was on NATS's disks.
    rounds.push((Wipe, Everything, Brief));

    let servers = Servers::start().await;
    let operator = &Operator::log_in(&servers, random.fork()).await;
    let invokes = &Invokes::pair_nodes(operator, total).await;
    let pairings = &Pairings::new(operator);
    let churn = pairings.churn(random.fork());
    let mut run = Run { servers, operator, invokes, pairings, random, times: Times::default() };
    let faults = async {
        for &round in &rounds {
            run.round(round, total.div_ceil(3 * rounds.len())).await;
        }
    };
    let printed = tokio::select! {
        (printed, ()) = join(invokes.send_all(), faults) => printed,
        () = churn => unreachable!(),
    };

    invokes.check(printed).await;
    let (paired, revoked) = pairings.check().await;
    assert!(paired >= rounds.len() && revoked >= rounds.len());
    println!(
        "seed {seed}: {total} invokes ran once each, and {paired} pairings and {revoked} revokes held, over {} faults",
        rounds.len()
    );
    println!("refusals that were retried: {:#?}", operator.refusals.borrow());
    run.times.print();
    if std::env::var_os("CLUSTER_LOGS").is_some() {
        run.servers.print_logs();
    }
    run.times
}

#[test]
#[ignore = "needs HAProxy and nftables; `make test-cluster` runs it"]
fn nothing_is_lost_or_run_twice() {
    isolated("fault_run::nothing_is_lost_or_run_twice", async {
        let rounds = [(Kill, Gateway), (Freeze, Gateway), (Cut, Gateway), (Freeze, Leader)];
        survives(rounds.map(|(blow, victim)| (blow, victim, Lasting)).into(), 450, 1).await;
    });
}

#[test]
#[ignore = "takes minutes; `make test-long` runs it"]
fn nothing_is_lost_or_run_twice_at_length() {
    isolated("fault_run::nothing_is_lost_or_run_twice_at_length", async {
        let mut rounds = vec![(Wipe, Gateway, Lasting), (Wipe, Gateway, Brief)];
        for blow in [Kill, Freeze, Cut, Unplug] {
            let victims =
                [Gateway, Gateway, Leader, Follower, GatewayAndLeader, GatewayAndFollower];
            rounds.extend(victims.map(|victim| (blow, victim, Lasting)));
            rounds.extend([Gateway, Leader, Majority].map(|victim| (blow, victim, Brief)));
        }
        let times = survives(rounds, 10_000, 2).await;
        assert!(times.worst(GATEWAY_LOST) < Duration::from_secs(5));
        assert!(times.worst(REVOKE) < Duration::from_secs(1));
    });
}
