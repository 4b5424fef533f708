// chela's gateway beside OpenClaw's, each between the benchmark's own operator and node.
import * as lab from "../tests/interop/lab/index.mjs";
import { batchWrites, enrolEchoNode } from "./lib/echo-node.mjs";
import { dataMiB, inTurns, median, residentMiB, timed, typical } from "./lib/measure.mjs";
import { amount, printComparison, progress } from "./lib/report.mjs";

const IDLE_MS = 60_000;
const IN_FLIGHT = 32;
const ENROLMENTS = 3;
/** Busier than this, the load generator may be what limits the rate. */
const SATURATED = 0.85;

/** Invokes a second, and the share of a core that this process needed to make them. */
async function throughput(node, seconds) {
  const [cpuBefore, end] = [process.cpuUsage(), performance.now() + seconds * 1000];
  let count = 0;
  const caller = async () => {
    for (; performance.now() < end; count++) await node.ping();
  };
  const ms = await timed(() => Promise.all(Array.from({ length: IN_FLIGHT }, caller)));
  const { user, system } = process.cpuUsage(cpuBefore);
  return { rate: (count * 1000) / ms, busy: (user + system) / 1000 / ms };
}

/** From dialling to approved commands. Each device is then invoked, outside the time, to prove it. */
async function enrolmentMs(gateway) {
  const times = [];
  while (times.length < ENROLMENTS) {
    const device = lab.identity();
    let node;
    times.push(await timed(async () => (node = await enrolEchoNode(gateway, device))));
    await node.ping();
    node.socket.close();
  }
  return median(times);
}

progress("starting both gateways, and leaving them idle for a minute");
const ours = await lab.chelaGateway();
const stock = await lab.stockGateway("cur");
await lab.sleep(IDLE_MS);
for (const gateway of [ours, stock]) gateway.memory = residentMiB(gateway.child.pid);
const data = dataMiB(ours.child.pid);

progress("invoking and enrolling");
const both = [ours, stock];
for (const gateway of both) gateway.node = await enrolEchoNode(gateway);
await inTurns(both, "roundTrip", (gateway) => typical(gateway.node.ping));
await inTurns(both, "enrol", enrolmentMs);
for (const gateway of both) [gateway.node, gateway.operator].forEach(batchWrites);
await inTurns(both, "rate", async (gateway) => Object.assign(gateway, await throughput(gateway.node, 1)).rate);

const row = (figure, key, unit, wanted, higher) => ({ figure, unit, wanted, higher, stock: stock[key], ours: ours[key] });
printComparison([
  row("gateway: idle memory", "memory", "MiB", 50),
  row("gateway: invoke round trip", "roundTrip", "ms", 25),
  row(`gateway: invokes a second, ${IN_FLIGHT} in flight`, "rate", "", 100, true),
  row("gateway: enrol one device", "enrol", "ms", 30),
]);
console.log(`Of chela's idle memory ${amount(data, "MiB")} is data.`);
const ceiling = ours.busy > SATURATED ? "so chela's rate is a lower bound" : `and could make about ${amount(ours.rate / ours.busy)} a second`;
console.log(`At chela's rate the load generator used ${Math.round(ours.busy * 100)}% of a core, ${ceiling}.`);
process.exit();
