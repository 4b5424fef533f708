//! Real nodes behind the load balancer, and invokes that leave a line in a file each time they run.

use std::cell::Cell;
use std::time::{Duration, Instant};

use chela_protocol::methods::NodeInvokeReply;
use chela_testkit::{Install, PATIENCE, Process, Value, chela, json, wait_until};
use futures_util::future::{join, join_all, ready};
use futures_util::{StreamExt, stream};
use tokio::sync::Semaphore;

use crate::TRY;
use crate::wire::Operator;

const NODES: usize = 4;
const IN_FLIGHT: usize = 16;
/// How often a watched node is asked whether it serves. An outage reads up to this much too long.
const PROBE_GAP: Duration = Duration::from_millis(200);
/// The same for one that has just answered. It adds to an outage that begins after the fault.
const PROBE_REST: Duration = Duration::from_millis(500);

struct Node {
    id: String,
    install: Install,
    process: Process,
}

impl Node {
    async fn pair(operator: &Operator) -> Self {
        let install =
            chela!().with_file("config.toml", "exec = 'full'\n[audit]\nmib_per_day = 256");
        let code = operator.invite().await.encode();
        install.run(&["pair", code.expose()]).await.success();
        let id =
            install.run(&["identity", "--json"]).await.json()["deviceId"].as_str().unwrap().into();
        let process = install.spawn(&["run"]);
        process.wait_for_line("connected to").await;
        Self { id, install, process }
    }

    fn request(&self, command: &str, params: Value, key: String) -> Value {
        json!({
            "nodeId": self.id, "command": command, "params": params,
            "idempotencyKey": key, "timeoutMs": PATIENCE.as_millis() as u64,
        })
    }
}

fn stdout(reply: &Value) -> String {
    let reply: NodeInvokeReply = serde_json::from_str(&reply.to_string()).unwrap();
    let result: Value = serde_json::from_str(reply.result_json().unwrap()).unwrap();
    assert_eq!(result["exitCode"], 0, "{result}");
    result["stdout"].as_str().unwrap().into()
}

pub struct Invokes<'a> {
    operator: &'a Operator,
    nodes: Vec<Node>,
    total: usize,
    gate: Semaphore,
    released: Cell<usize>,
    done: Cell<usize>,
    probes: Cell<usize>,
}

impl<'a> Invokes<'a> {
    pub async fn pair_nodes(operator: &'a Operator, total: usize) -> Self {
        let nodes = join_all((0..NODES).map(|_| Node::pair(operator))).await;
        let (released, done, probes) = Default::default();
        Self { operator, nodes, total, gate: Semaphore::new(0), released, done, probes }
    }

    /// Lets more invokes begin, up to the total.
    pub fn release(&self, count: usize) {
        let count = count.min(self.total - self.released.get());
        self.released.update(|it| it + count);
        self.gate.add_permits(count);
    }

    /// Waits until at most so many of those that were released have no result yet.
    pub async fn drain_to(&self, left: usize) {
        wait_until("results", async || self.released.get() - self.done.get() <= left).await;
    }

    /// Sends every invoke until it has a result, and gives what each printed.
    pub async fn send_all(&self) -> Vec<String> {
        let send = async |number| {
            self.gate.acquire().await.unwrap().forget();
            let printed = self.send(number).await;
            self.done.update(|it| it + 1);
            printed
        };
        stream::iter(0..self.total).map(send).buffer_unordered(IN_FLIGHT).collect().await
    }

    async fn send(&self, number: usize) -> String {
        // Some last a while, so that a fault finds them running. `$$` tells two runs apart.
        let pause = if number.is_multiple_of(5) { "sleep 0.3" } else { ":" };
        let line = format!("echo {number} $$ >> ~/effects; {pause}; echo {number} $$");
        let params = json!({ "command": ["sh", "-c", line] });
        let request =
            self.nodes[number % NODES].request("system.run", params, format!("key-{number}"));
        let ask = async || stdout(&self.operator.insist("node.invoke", &request).await);
        let (first, second) = match number % 7 {
            0 => join(ask(), ask()).await,
            1 => (ask().await, ask().await),
            _ => return ask().await,
        };
        assert_eq!(first, second, "one key had two results");
        first
    }

    /// Checks that the nodes did just what the results say, and nothing twice.
    pub async fn check(&self, mut printed: Vec<String>) {
        let mut effects = Vec::new();
        for node in &self.nodes {
            let file = std::fs::read_to_string(node.install.scratch().join("effects")).unwrap();
            effects.extend(file.split_inclusive('\n').map(String::from));
            node.install.run(&["audit", "verify"]).await.success();
        }
        let number = |line: &String| line.split(' ').next().unwrap().parse::<usize>().unwrap();
        let mut runs = vec![0; self.total];
        effects.iter().for_each(|line| runs[number(line)] += 1);
        let wrong = Vec::from_iter(runs.iter().enumerate().filter(|(_, runs)| **runs != 1));
        assert!(wrong.is_empty(), "invokes, and how often they ran: {wrong:?}");
        effects.sort();
        printed.sort();
        assert!(effects == printed, "a result is not that of its run");
    }

    /// How often the nodes have connected, all told.
    pub fn connects(&self) -> usize {
        self.nodes.iter().map(|node| node.process.log().matches("connected to").count()).sum()
    }

    /// Probes every node through the gateways but `struck`, until `work` is done and each node has
    /// answered since. Gives the longest that any went without an answer.
    pub async fn longest_outage(
        &self,
        struck: &[usize],
        work: impl Future<Output = ()>,
    ) -> Duration {
        let (began, done_at) = (Instant::now(), Cell::new(None::<Instant>));
        let watch = async |node: &Node| {
            let last = Cell::new(began);
            let ticks = stream::unfold(tokio::time::interval(PROBE_GAP), async |mut ticks| {
                ticks.tick().await;
                Some(((), ticks))
            });
            let probe = async |()| {
                let key = format!("probe-{}", self.probes.replace(self.probes.get() + 1));
                let request = node.request("system.which", json!({ "bins": ["sh"] }), key);
                let (sent, gateway) = (Instant::now(), self.operator.pick(struck));
                let within = TRY.max(last.get().elapsed() / 2);
                self.operator.call(gateway, "node.invoke", &request, within).await.map(|_| sent)
            };
            let is_due = |_: &()| ready(last.get() == began || last.get().elapsed() >= PROBE_REST);
            let mut answers = std::pin::pin!(ticks.filter(is_due).map(probe).buffer_unordered(32));
            let mut longest = Duration::ZERO;
            loop {
                let answer = answers.next().await.unwrap();
                assert!(
                    last.get().elapsed() < PATIENCE,
                    "node {} serves no more: {answer:?}",
                    node.id
                );
                let Ok(sent) = answer else { continue };
                longest = longest.max(last.replace(Instant::now()).elapsed());
                if done_at.get().is_some_and(|done_at| sent > done_at) {
                    return longest;
                }
            }
        };
        let work = async {
            work.await;
            done_at.set(Some(Instant::now()));
        };
        join(join_all(self.nodes.iter().map(watch)), work).await.0.into_iter().max().unwrap()
    }
}
