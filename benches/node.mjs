// chela's node beside `openclaw node run`, each connected straight to the benchmark, and beside the least that the work takes.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import * as lab from "../tests/interop/lab/index.mjs";
import { directGateway, TICK_MS } from "./lib/direct-gateway.mjs";
import { dataMiB, inTurns, median, residentMiB, timed, typical, typicalOf, wakeUps } from "./lib/measure.mjs";
import { amount, printComparison, printFloors, progress } from "./lib/report.mjs";

const SETTLE_MS = 10_000;
const IDLE_MS = 60_000;
/** Longer than chela keeps a supervisor or a thread for the next command. */
const PAUSE_MS = 1500;
/** The one that the lab gives OpenClaw's node. */
const PATH = `${path.dirname(process.execPath)}:/usr/bin:/bin`;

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

function chelaWith(config) {
  const home = lab.scratch();
  fs.writeFileSync(`${home}/config.toml`, config);
  return (port) => lab.chelaNode(`ws://127.0.0.1:${port}`, ["--exec", "full", "--key-store", "file"], { home, env: { PATH } });
}

/** From before the invoke is made to the arrival of its result. Acknowledging that is the benchmark's work. */
async function invokeMs(node, command, params, isRight) {
  const start = performance.now();
  assert.ok(isRight(await node.invoke(command, params)));
  return node.lastArrival() - start;
}

const whichMs = (node) => invokeMs(node, "system.which", { bins: ["sh"] }, (result) => result.bins.sh);
const runMs = (node) => invokeMs(node, "system.run", { command: ["/bin/true"] }, (result) => result.exitCode === 0);

/** xargs is small, so unlike Node.js it adds next to nothing to the fork, the exec and the wait. */
async function bareSpawnMs(count = 500) {
  const spawnAll = async () => assert.equal((await lab.call(["sh", "-c", `seq ${count} | xargs -n 1 /bin/true`])).code, 0);
  return (await timed(spawnAll)) / count;
}

/** Appends as much as a key takes, on the disk that the nodes use. */
const keys = fs.openSync(`${lab.scratch()}/keys`, "a");
const bareSync = () => (fs.writeSync(keys, "0".repeat(100)), fs.fdatasyncSync(keys));

/** The median of each measure, by its name. */
async function takingTurns(measures) {
  const subjects = Object.entries(measures).map(([name, measure]) => ({ name, measure }));
  await inTurns(subjects, "ms", (subject) => subject.measure());
  return Object.fromEntries(subjects.map(({ name, ms }) => [name, ms]));
}

progress("starting each node several times");
const ours = await started(21, chelaWith("version = 1\n"));
const unsynced = await started(0, chelaWith("version = 1\n[journal]\nsync = false\n"));
const stock = await started(3, (port, install) => lab.stockNode("cur", port, {}, install));

progress("leaving them idle for a minute");
await lab.sleep(SETTLE_MS);
for (const node of [ours, stock]) node.wakeUpsBefore = wakeUps(node.pid);
await lab.sleep(IDLE_MS);
for (const node of [ours, stock]) {
  node.wakeUps = wakeUps(node.pid) - node.wakeUpsBefore;
  Object.assign(node, { memory: residentMiB(node.pid), data: dataMiB(node.pid) });
}

progress("invoking");
const first = { ours: await runMs(ours), stock: await runMs(stock) };
const which = await takingTurns({
  ours: () => typicalOf(() => whichMs(ours)),
  ping: () => typical(ours.ping),
  stock: () => typicalOf(() => whichMs(stock)),
});
const run = await takingTurns({
  unsynced: () => typicalOf(() => runMs(unsynced)),
  spawn: bareSpawnMs,
  ours: () => typicalOf(() => runMs(ours)),
  sync: () => typical(bareSync),
  stock: () => typicalOf(() => runMs(stock)),
});
const paused = await takingTurns({
  ours: () => lab.sleep(PAUSE_MS).then(() => runMs(ours)),
  stock: () => runMs(stock),
});
await lab.sleep(PAUSE_MS);

printComparison([
  { figure: "node: idle memory", unit: "MiB", wanted: 60, stock: stock.memory, ours: ours.memory },
  { figure: "node: start to hello-ok", unit: "ms", wanted: 300, stock: stock.start, ours: ours.start },
  { figure: "node: /bin/true, key not synced", unit: "ms", wanted: 8, stock: run.stock, ours: run.unsynced },
  { figure: "node: /bin/true, key synced", unit: "ms", wanted: 8, stock: run.stock, ours: run.ours },
]);
console.log();
printFloors([
  { figure: "system.which", floor: "a WebSocket ping", wanted: 2, least: which.ping, ours: which.ours },
  { figure: "/bin/true, key not synced", floor: "a bare spawn", wanted: 1.5, least: run.spawn, ours: run.unsynced },
  { figure: "/bin/true, key synced", floor: "a bare spawn and a bare sync", wanted: 1.5, least: run.spawn + run.sync, ours: run.ours },
]);
const both = (figures, unit) => `openclaw ${amount(figures.stock, unit)}, chela ${amount(figures.ours, unit)}`;
console.log(`\nsystem.which: ${both(which, "ms")}.`);
console.log(`Those commands follow each other. One after a pause of ${PAUSE_MS / 1000} s: ${both(paused, "ms")}. The very first: ${both(first, "ms")}.`);
console.log(`Private memory when idle: ${both({ ours: ours.data, stock: stock.data }, "MiB")}.`);
console.log(`After the invokes chela holds ${amount(residentMiB(ours.pid), "MiB")}, of which ${amount(dataMiB(ours.pid), "MiB")} is private.`);
console.log(`Wake-ups in an idle minute with ${IDLE_MS / TICK_MS} ticks: ${both({ ours: ours.wakeUps, stock: stock.wakeUps })}.`);
process.exit();
