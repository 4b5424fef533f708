// A 20 MB result on its way through chela's node and gateway: a PNG of a screen full of noise.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import fs from "node:fs";
import * as lab from "../tests/interop/lab/index.mjs";
import { enrolEchoNode } from "./lib/echo-node.mjs";
import { median, timed, watchMemory } from "./lib/measure.mjs";
import { amount, printTable, progress, verdict } from "./lib/report.mjs";

// At three bytes a pixel, and a third more as base64, this makes 20 MB.
const [WIDTH, HEIGHT] = [2500, 2000];
const SETTLE_MS = 5000;
/** Room for the code that a first large result pages in. */
const GIVEN_BACK_MIB = 2;

async function noisyDisplay() {
  // X's sockets are files, which the private network does not keep apart from other displays'.
  const [display, folder] = [`:${await lab.freePort()}`, lab.scratch()];
  const argv = ["Xvfb", display, "-screen", "0", `${WIDTH}x${HEIGHT}x24`, "-fbdir", folder, "-nolisten", "tcp", "-noreset", "-nocursor"];
  const server = lab.start([...argv, "-displayfd", "1"]);
  await lab.until("X server", () => server.log.includes(`${display.slice(1)}\n`)).catch(lab.withLogOf(server));
  const frameBuffer = fs.openSync(`${folder}/Xvfb_screen0`, "r+");
  const noise = crypto.randomBytes(WIDTH * HEIGHT * 4);
  fs.writeSync(frameBuffer, noise, 0, noise.length, fs.fstatSync(frameBuffer).size - noise.length);
  return { display, server };
}

/** Another node's round trips, one every millisecond or so, for as long as `work` takes. */
async function roundTripsDuring(other, work) {
  const times = [];
  let done = false;
  for (work.finally(() => (done = true)); !done; await lab.sleep(1)) times.push(await timed(other.ping));
  return `median ${amount(median(times), "ms")}, longest ${amount(Math.max(...times), "ms")}`;
}

progress("passing a 20 MB result");
const { display, server } = await noisyDisplay();
const gateway = await lab.chelaGateway();
const node = lab.chelaNode(gateway.url, ["--enable", "screen", "--key-store", "file"], { env: { DISPLAY: display } });
const { nodeId } = await lab.admit(gateway.operator, "screen.snapshot").catch(lab.withLogOf(node));
const other = await enrolEchoNode(gateway);
const quiet = await roundTripsDuring(other, lab.sleep(SETTLE_MS));

// A process of its own fetches it, so that reading 20 MB here does not pass for a slow gateway.
const picture = `${lab.scratch()}/noise.png`;
const watches = { node: watchMemory(node.pid), gateway: watchMemory(gateway.child.pid) };
const fetching = gateway.cli("screenshot", nodeId, "--format", "png", "--max-width", String(WIDTH), "--output", picture);
const busy = await roundTripsDuring(other, fetching);
const { code, stderr } = await fetching;
assert.equal(code, 0, stderr);
const bytes = (fs.statSync(picture).size * 4) / 3;
assert.ok(bytes > 19e6, `the result had only ${bytes} bytes`);
await lab.sleep(SETTLE_MS);

const rows = Object.entries(watches).map(([name, read]) => {
  const { peak, now } = read();
  const factor = (peak * 2 ** 20) / bytes;
  return [name, amount(peak, "MiB"), amount(factor), verdict(factor <= 3), amount(now, "MiB"), verdict(now <= GIVEN_BACK_MIB)];
});
printTable([`a result of ${amount(bytes / 1e6, "MB")}`, "extra memory", "times its size", "at most 3", "still held", "given back"], rows);
console.log(`Another node's round trips before it: ${quiet}. Meanwhile: ${busy}.`);
await server.stop("SIGTERM");
process.exit();
