// How soon the node is back after each kind of interruption. Each figure is the worst of its runs.
import * as lab from "../tests/interop/lab/index.mjs";
import fs from "node:fs";
import { timed } from "./lib/measure.mjs";
import { amount, printTable, progress, verdict } from "./lib/report.mjs";

const TICK_MS = 4000;
const EXPIRY_MS = 2000;
const home = lab.scratch();
const startGateway = (port) => lab.chelaGateway([], { home, port });
// The header makes the node a remote one, which has to be approved.
const startNode = () => lab.chelaNode(gateway.url, ["--key-store", "file", "--header", "X-Forwarded-For: 192.0.2.7"]);
const count = (child, text) => child.log.split(text).length - 1;
const pending = async () => (await gateway.operator.request("device.pair.list")).pending;

/** Resolves when `child` has logged `text` once more than it has so far. */
function nextLine(child, text) {
  const before = count(child, text);
  return lab.until(text, () => count(child, text) > before, 120_000, 2);
}

async function worst(runs, measure) {
  const times = [];
  while (times.length < runs) times.push(await measure());
  return Math.max(...times);
}

fs.writeFileSync(`${home}/config.toml`, `[gateway]\ntick_interval_ms = ${TICK_MS}\npairing_expiry_ms = ${EXPIRY_MS}\n`);
let gateway = await startGateway();
let node;

progress("approving after the request has expired");
const approval = await worst(5, async () => {
  await node?.stop();
  node = startNode();
  await nextLine(node, "chela approve");
  process.kill(node.pid, "SIGSTOP");
  await lab.until("expiry", async () => (await pending()).length === 0);
  process.kill(node.pid, "SIGCONT");
  await nextLine(node, "chela approve");
  // Thawing makes the node try twice, and the approval is to fall between tries.
  await lab.sleep(100);
  return timed(() => lab.admit(gateway.operator, "system.run"));
});

progress("restarting the gateway");
const restart = await worst(10, async () => {
  await gateway.child.stop("SIGTERM");
  await lab.sleep(1000);
  const back = nextLine(node, "connected to");
  gateway = await startGateway(gateway.port);
  return timed(() => back);
});

/** Freezes the gateway, and times how long after `interrupt` the node gives up on the link. */
async function deadLink(interrupt) {
  const dropped = nextLine(node, "went silent");
  const back = nextLine(node, "connected to");
  process.kill(gateway.child.pid, "SIGSTOP");
  interrupt();
  const time = await timed(() => dropped);
  process.kill(gateway.child.pid, "SIGCONT");
  await back;
  return time;
}

progress("freezing the gateway");
const silence = await worst(3, () => deadLink(() => {}));
const waking = await worst(3, () => deadLink(() => process.kill(node.pid, "SIGCONT")));

const row = (figure, ms, wanted) => [figure, amount(ms, "ms"), amount(wanted, "ms"), verdict(ms <= wanted)];
printTable(["figure", "chela", "wanted", ""], [
  row("approval of a renewed request to serving", approval, 5000),
  row("gateway ready again to connected", restart, 1000),
  row(`silence to redial, with ticks of ${TICK_MS} ms`, silence, 2 * TICK_MS),
  row("waking on a dead link to redial", waking, 5000),
]);
process.exit();
