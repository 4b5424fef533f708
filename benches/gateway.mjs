// chela's gateway beside OpenClaw's, each between the load program's operator and node.
// IDLE_SECONDS shortens the wait before memory is read.
import * as lab from "../tests/interop/lab/index.mjs";
import { enrolEchoNode } from "./lib/echo-node.mjs";
import { sizes } from "./lib/fleet.mjs";
import { Load, RUN, WHICH } from "./lib/load.mjs";
import { dataMiB, inTurns, median, residentMiB, timed, watchProcessor } from "./lib/measure.mjs";
import { amount, printComparison, progress, startTable } from "./lib/report.mjs";

const [IDLE_SECONDS] = sizes("IDLE_SECONDS", "60");
const IN_FLIGHT = 32;
/** With this many, the gateway need not wait for its client. */
const MANY_IN_FLIGHT = 256;
const ENROLMENTS = 3;
const TURN = { seconds: 0.25 };
/** For OpenClaw, whose JIT compiler settles only after many requests. */
const LONG_TURN = { seconds: 1 };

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

/** One process for the operator and the node, which leaves a core for the gateway. */
async function loadFor(gateway) {
  const load = await new Load().operate(gateway);
  await load.enrol(gateway, { token: lab.TOKEN }, 1);
  await lab.admit(gateway.operator, WHICH.command, 60_000, load.nodeIds[0]);
  return load;
}

/** Requests from `load` to `server`. `rate` takes a turn, and adds to the totals. */
function traffic(name, server, load, send) {
  const totals = { count: 0, seconds: 0, server: 0, load: 0 };
  async function rate() {
    const watches = [server, load].map(({ child }) => watchProcessor(child.pid));
    const { count, seconds } = await send();
    const turn = { count, seconds, server: watches[0]().all, load: watches[1]().all };
    for (const key in totals) totals[key] += turn[key];
    return count / seconds;
  }
  return { name, totals, rate };
}

function invokes(name, gateway, inFlight, until, what) {
  const { load } = gateway;
  return traffic(`${name}, ${what.command}, ${inFlight} in flight`, gateway, load, () => load.invoke(load.nodeIds, inFlight, until, what));
}

progress(`starting both gateways, and leaving them idle for ${IDLE_SECONDS} s`);
const ours = await lab.chelaGateway();
const stock = await lab.stockGateway("cur");
const both = [ours, stock];
const row = (figure, key, unit, wanted, higher) => ({ figure, unit, wanted, higher, stock: stock[key], ours: ours[key] });
await lab.sleep(IDLE_SECONDS * 1000);
for (const gateway of both) gateway.memory = residentMiB(gateway.child.pid);
console.log(`Idle, chela holds ${amount(ours.memory, "MiB")}, of which ${amount(dataMiB(ours.child.pid), "MiB")} is data.`);

for (const gateway of both) gateway.load = await loadFor(gateway);
const ping = { send: () => ours.load.order("ping", TURN) };
for (const gateway of both) gateway.send = () => gateway.load.invoke(gateway.load.nodeIds, 1, gateway === stock ? LONG_TURN : TURN);
await inTurns([ping, ...both], "roundTrip", async ({ send }) => (await send()).medianMs);
const pings = `${amount(ours.roundTrip / ping.roundTrip)} times a WebSocket ping to it (${amount(ping.roundTrip, "ms")})`;
console.log(`A round trip through chela takes ${amount(ours.roundTrip, "ms")}, ${pings}. Two pings are the floor.\n`);

const echoServer = new Load();
const port = await echoServer.order("serveEchoes");
const echoes = () => ours.load.order("echo", { port, pace: { inFlight: IN_FLIGHT, until: TURN } });
const kinds = [
  invokes("OpenClaw", stock, IN_FLIGHT, LONG_TURN, WHICH),
  invokes("chela", ours, IN_FLIGHT, TURN, WHICH),
  invokes("chela", ours, MANY_IN_FLIGHT, TURN, WHICH),
  traffic(`bare WebSocket echo, ${IN_FLIGHT} in flight`, echoServer, ours.load, echoes),
  // Last, since its history is still being written when its turn ends.
  invokes("chela", ours, IN_FLIGHT, TURN, RUN),
];
await inTurns(kinds.slice(0, -1), "perSecond", (kind) => kind.rate());
await inTurns(kinds.slice(-1), "perSecond", (kind) => kind.rate());
const printRow = startTable({ requests: 36, "a second": 9, "server's time for each": 0, "load's time for each": 0 });
for (const { name, perSecond, totals } of kinds) {
  const cost = (time) => `${amount(time / totals.count, "µs")}, ${Math.round(time / totals.seconds / 1e4)}% busy`;
  printRow([name, amount(perSecond), cost(totals.server), cost(totals.load)]);
}
[stock.rate, ours.rate] = kinds.map((kind) => kind.perSecond);

await inTurns(both, "enrol", enrolmentMs);
console.log();
printComparison([
  row("gateway: idle memory", "memory", "MiB", 50),
  row("gateway: invoke round trip", "roundTrip", "ms", 25),
  row(`gateway: invokes a second, ${IN_FLIGHT} in flight`, "rate", "", 300, true),
  row("gateway: enrol one device", "enrol", "ms", 30),
]);
process.exit();
