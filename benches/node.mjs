// chela's node beside `openclaw node run`, each connected straight to the benchmark.
import assert from "node:assert/strict";
import * as lab from "../tests/interop/lab/index.mjs";
import { directGateway, TICK_MS } from "./lib/direct-gateway.mjs";
import { dataMiB, inTurns, median, residentMiB, timed, typical, wakeUps } from "./lib/measure.mjs";
import { amount, printComparison, progress } from "./lib/report.mjs";

const SETTLE_MS = 10_000;
const IDLE_MS = 60_000;

/** Starts a node `count` times, after a first start that makes its identity, and leaves the last one running. */
async function started(count, launch) {
  const gateway = await directGateway();
  const times = [];
  let child, link;
  for (let run = 0; run <= count; run++) {
    await child?.stop("SIGTERM");
    times.push(await timed(async () => {
      child = launch(gateway.port, child?.install);
      link = await gateway.nextNode().catch(lab.withLogOf(child));
    }));
  }
  return { pid: child.pid, ...link, start: median(times.slice(1)) };
}

/** xargs is small, so unlike Node.js it adds next to nothing to the fork, the exec and the wait. */
async function bareSpawnMs(count = 2000) {
  const spawnAll = async () => assert.equal((await lab.call(["sh", "-c", `seq ${count} | xargs -n 1 /bin/true`])).code, 0);
  return (await timed(spawnAll)) / count;
}

progress("starting each node several times");
const ours = await started(21, (port, install) =>
  lab.chelaNode(`ws://127.0.0.1:${port}`, ["--exec", "full", "--key-store", "file"], { home: install?.home }));
const stock = await started(3, (port, install) => lab.stockNode("cur", port, {}, install));

progress("leaving both idle for a minute");
await lab.sleep(SETTLE_MS);
for (const node of [ours, stock]) node.wakeUpsBefore = wakeUps(node.pid);
await lab.sleep(IDLE_MS);
for (const node of [ours, stock]) {
  node.wakeUps = wakeUps(node.pid) - node.wakeUpsBefore;
  Object.assign(node, { memory: residentMiB(node.pid), data: dataMiB(node.pid) });
}

progress("invoking");
const which = async (node) => assert.ok((await node.invoke("system.which", { bins: ["sh"] })).bins.sh);
const run = async (node) => assert.equal((await node.invoke("system.run", { command: ["/bin/true"] })).exitCode, 0);
await inTurns([ours, stock], "which", (node) => typical(() => which(node)));
await inTurns([ours], "floor", (node) => typical(node.ping));
await inTurns([ours, stock], "run", (node) => typical(() => run(node)));
ours.used = residentMiB(ours.pid);

const row = (figure, key, unit, wanted) => ({ figure, unit, wanted, stock: stock[key], ours: ours[key] });
printComparison([
  row("node: idle memory", "memory", "MiB", 60),
  row("node: start to hello-ok", "start", "ms", 300),
  row("node: system.which, direct", "which", "ms", 3),
  row("node: system.run of /bin/true", "run", "ms", 8),
]);
console.log(`Of chela's idle memory ${amount(ours.data, "MiB")} is data. It holds ${amount(ours.used, "MiB")} after the invokes.`);
console.log(`A WebSocket ping, which asks no work of the node: ${amount(ours.floor, "ms")}.`);
console.log(`The bare cost of spawning /bin/true: ${amount(await bareSpawnMs(), "ms")}.`);
console.log(`Wake-ups in an idle minute with ${IDLE_MS / TICK_MS} ticks: openclaw ${stock.wakeUps}, chela ${ours.wakeUps}.`);
process.exit();
