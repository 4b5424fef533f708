// Gateways with many nodes, and what a step costs the processes that take part.
import * as lab from "../../tests/interop/lab/index.mjs";
import { Load } from "./load.mjs";
import { residentMiB, timed, watchProcessor } from "./measure.mjs";
import { amount, verdict } from "./report.mjs";

const BACK_SECONDS = 10;
/** A process has settled when it works for less than this share of a pause. */
const SETTLED = { share: 0.1, pauseMs: 50, mostPauses: 40 };

/** The numbers in a variable, which a quick trial sets. */
export function sizes(variable, usual) {
  const numbers = (process.env[variable] ?? usual).trim().split(/[\s,]+/).map(Number);
  if (numbers.every((number, index) => Number.isInteger(number) && number > (numbers[index - 1] ?? 0))) return numbers;
  throw new Error(`${variable} must hold rising whole numbers, such as "${usual}"`);
}

/** Unlike the lab's, it has no operator in this process, which would be sent the whole fleet's presence. */
export class Gateway {
  constructor({ port, tls = false, home = undefined }) {
    Object.assign(this, { port, tls, install: lab.chela({ home }), url: `${tls ? "wss" : "ws"}://127.0.0.1:${port}` });
  }

  async start() {
    const child = (this.child = this.install.start("gateway", "--port", String(this.port), ...(this.tls ? ["--tls"] : [])));
    await lab.until("gateway", () => child.log.includes("listening on") || child.exitCode !== null, 300_000, 5).catch(lab.withLogOf(child));
    if (child.exitCode !== null) throw new Error(`the gateway did not start:\n${child.log}`);
    return this;
  }
}

/**
 * Gives the `seconds` that `act` took, what it gave as `result`, and for each of `parties` its processor
 * time in `used`. That includes the work which they do just after they have answered.
 */
export async function costOf(parties, act) {
  const watchAll = () => parties.map(({ child }) => watchProcessor(child.pid));
  const watches = watchAll();
  let result;
  const seconds = (await timed(async () => (result = await act()))) / 1000;
  for (let pauses = 0; pauses < SETTLED.mostPauses; pauses++) {
    const lately = watchAll();
    await lab.sleep(SETTLED.pauseMs);
    if (lately.every((used) => used().all < SETTLED.share * SETTLED.pauseMs * 1000)) break;
  }
  return { seconds, result, used: watches.map((used) => used()) };
}

/** Starts watching resident memory. The function that it returns gives the KiB that it has grown by. */
export function watchGrowth(party) {
  const before = residentMiB(party.child.pid);
  return () => (residentMiB(party.child.pid) - before) * 1024;
}

/** Tells of the dials that had to be repeated, if there were any. */
export function noteTries({ failedTries, lastFailure } = {}) {
  if (failedTries) console.log(`${failedTries} dials were repeated. The last failed with: ${lastFailure}`);
}

/** Enrols `count` nodes at a new gateway, kills it, and has them all dial at once when it listens again. */
export async function measureReturn(title, gateway, count) {
  const [operator, nodes] = [await new Load().operate(gateway), new Load()];
  const grown = watchGrowth(gateway);
  noteTries(await nodes.enrol(gateway, { bootstrapToken: await operator.order("invite", { uses: count }) }, count));
  const startSeconds = (await timed(() => gateway.child.stop().then(() => gateway.start()))) / 1000;
  const { seconds, used, result } = await costOf([gateway, nodes], () => nodes.order("nodes", "comeBack"));
  await operator.operate(gateway);
  await operator.invokeEach(nodes.nodeIds);

  const total = startSeconds + seconds;
  const [ours, theirs] = used.map(({ all }) => amount(all / count, "µs"));
  console.log(`${title}: ${amount(count)} nodes are back ${amount(total, "s")} after SIGKILL; within ${BACK_SECONDS} s, ${verdict(total <= BACK_SECONDS)}.`);
  console.log(`The start took ${amount(startSeconds, "s")}. Each node then cost the gateway ${ours} and ${amount(grown() / count, "KiB")}, and the load program ${theirs}.`);
  noteTries(result);
  await Promise.all([gateway, operator, nodes].map(({ child }) => child.stop()));
}
