// Three gateways on three NATS servers. CLUSTER_SIZES names other sizes for the fleet, and
// CLUSTER_RETURNING another number of nodes that come back over TLS.
//
// Most steps are taken by the nodes of one gateway alone. That tells what a node costs its own gateway
// from what it costs each of the others.
import * as lab from "../tests/interop/lab/index.mjs";
import { Cluster } from "./lib/cluster.mjs";
import { costOf, measureReturn, noteTries, sizes, watchGrowth } from "./lib/fleet.mjs";
import { Load, RUN, WHICH } from "./lib/load.mjs";
import { inTurns, residentMiB, timed, watchProcessor } from "./lib/measure.mjs";
import { amount, startTable, verdict } from "./lib/report.mjs";

const SIZES = sizes("CLUSTER_SIZES", "4500 15000 45000");
const [RETURNING] = sizes("CLUSTER_RETURNING", "10000");
/** A gateway pings each node once in 30 s. */
const [IDLE_SECONDS] = sizes("IDLE_SECONDS", "30");
const WANTED_ACROSS = 3;
const PAGE = 1000;
/** Each `system.run` is written to the history, so a sample keeps the step short. */
const MOST_RUNS = 3000;

const sum = (values) => values.reduce((total, value) => total + value, 0);

/** A node's own gateway admits it a moment before the others hear of it. */
async function untilListed(operator, count) {
  for (let tries = 0; tries < 10; tries++) {
    if ((await operator.order("list", { limit: PAGE })) === count) return;
    await lab.sleep(500);
  }
  await operator.listAll(count, PAGE);
}

/** One process is the operator and both nodes, so the two paths differ only in the node's gateway. */
async function roundTrips([near, far]) {
  const load = await new Load().operate(near);
  const auth = { bootstrapToken: await load.order("invite", { uses: 2 }) };
  for (const gateway of [near, far]) await load.enrol(gateway, auth, 1);
  await untilListed(load, 2);
  for (const what of [WHICH, RUN]) {
    const [one, two] = load.nodeIds.map((id) => ({ id }));
    await inTurns([one, two], "ms", async ({ id }) => (await load.invoke([id], 1, { seconds: 0.1 }, what)).medianMs);
    const ratio = two.ms / one.ms;
    const figures = `${amount(one.ms, "ms")} at one gateway and ${amount(two.ms, "ms")} across two, which is ${amount(ratio)} times`;
    console.log(`Round trip of ${what.command}: ${figures}; at most ${WANTED_ACROSS} times, ${verdict(ratio <= WANTED_ACROSS)}.`);
  }
  await load.child.stop();
}

async function growFleet(cluster) {
  const [gateways, servers] = [[...cluster.gateways], cluster.servers];
  const [first] = gateways;
  // A process for each gateway's nodes, since one may be allowed as few as 20,000 descriptors.
  const [operator, ...holders] = [await new Load().operate(first), new Load(), new Load(), new Load()];
  const auth = { bootstrapToken: await operator.order("invite", { uses: SIZES.at(-1) }) };
  const [sinceEmpty, emptyBytes] = [[...gateways, ...servers].map(watchGrowth), cluster.storedBytes()];
  const loads = [operator, ...holders];

  console.log("\nThe operator is at gateway 1. Costs are for each node that takes the step; NATS is all three servers.");
  const printRow = startTable({ fleet: 6, step: 37, nodes: 6, time: 9, "gateway 1": 10, "gateway 2": 10, "gateway 3": 10, NATS: 10, load: 10 });
  const columns = (values) => [...values.slice(0, 3), sum(values.slice(3, 6))];

  for (const size of SIZES) {
    const each = Math.floor(size / 3);
    const [fleet, added] = [3 * each, each - holders[0].nodeIds.length];
    const printMemory = (name, count, growths) =>
      printRow([amount(fleet), name, amount(count), "", ...columns(growths.map((grown) => grown())).map((kib) => amount(kib / count, "KiB")), ""]);
    const step = async (name, count, act) => {
      const { seconds, result, used } = await costOf([...gateways, ...servers, ...loads], act);
      const times = used.map(({ all }) => all / count);
      printRow([amount(fleet), name, amount(count), amount(seconds, "s"), ...[...columns(times), sum(times.slice(6))].map((time) => amount(time, "µs"))]);
      [result].flat().forEach(noteTries);
    };

    const sinceLast = [...gateways, ...servers].map(watchGrowth);
    await step("enrolling at 1", added, () => holders[0].enrol(first, auth, added));
    printMemory("memory that this added", added, sinceLast);
    await step("enrolling at 2 and 3 at once", 2 * added, () => Promise.all([1, 2].map((at) => holders[at].enrol(gateways[at], auth, added))));
    await step("host stats at 2", each, () => holders[1].order("nodes", "reportStats"));
    await step("host stats at 1 and 3", 2 * each, () => Promise.all([0, 2].map((at) => holders[at].order("nodes", "reportStats"))));
    await untilListed(operator, fleet);
    await step(`listing, ${amount(PAGE)} to a page`, fleet, () => operator.listAll(fleet, PAGE));
    for (const at of [0, 1]) {
      const { nodeIds } = holders[at];
      const sample = nodeIds.slice(0, MOST_RUNS);
      await step(`system.which on nodes at ${at + 1}`, each, () => operator.invokeEach(nodeIds));
      await step(`system.run on nodes at ${at + 1}`, sample.length, () => operator.invokeEach(sample, RUN));
    }

    await gateways[2].child.stop();
    const restartMs = await timed(() => gateways[2].start());
    printRow([amount(fleet), "starting 3 again after SIGKILL", "", amount(restartMs / 1000, "s"), "", "", "", "", ""]);
    await step("returning to 3", each, () => holders[2].order("nodes", "comeBack"));
    await untilListed(operator, fleet);
    await operator.invokeEach(holders[2].nodeIds);
    if (size === SIZES.at(-1)) await step(`idle for ${IDLE_SECONDS} s`, fleet, () => lab.sleep(IDLE_SECONDS * 1000));
    printMemory("memory, over the whole fleet", fleet, sinceEmpty);
    const stored = amount((cluster.storedBytes() - emptyBytes) / 1024 / fleet, "KiB");
    printRow([amount(fleet), "files of one NATS server", amount(fleet), "", "", "", "", stored, ""]);
    printRow([amount(fleet), ...(await catchUp(cluster, fleet))]);
  }
}

/** A fourth gateway joins with an empty home, and must then know every node. Gives the cells of its row. */
async function catchUp(cluster, fleet) {
  const watches = cluster.servers.map(({ child }) => watchProcessor(child.pid));
  const ms = await timed(() => cluster.addGateway());
  const inNats = sum(watches.map((used) => used().all));
  const newcomer = cluster.gateways.at(-1);
  const operator = await new Load().operate(newcomer);
  await operator.listAll(fleet, PAGE);
  const name = `a new gateway catches up, in ${amount(residentMiB(newcomer.child.pid), "MiB")}`;
  await operator.child.stop();
  await cluster.removeGateway();
  return [name, amount(fleet), amount(ms / 1000, "s"), "", "", "", amount(inNats / fleet, "µs"), ""];
}

const secured = await new Cluster().start({ tls: true });
await measureReturn("A gateway of three, over TLS", secured.gateways[0], RETURNING).finally(() => secured.stop());

const cluster = await new Cluster().start();
try {
  await roundTrips(cluster.gateways);
  await growFleet(cluster);
} finally {
  await cluster.stop();
}
process.exit();
