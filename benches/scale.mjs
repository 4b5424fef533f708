// One gateway with many paired, signed nodes. SCALE_SIZES names other numbers of them.
//
// The gateway's processor time for each node is what shows whether the cost stays flat.
import * as lab from "../tests/interop/lab/index.mjs";
import { costOf, Gateway, measureReturn, noteTries, sizes, watchGrowth } from "./lib/fleet.mjs";
import { Load, RUN } from "./lib/load.mjs";
import { amount, startTable, verdict } from "./lib/report.mjs";

const SIZES = sizes("SCALE_SIZES", "100 1000 10000");
const WANTED_KIB = 30;

const printRow = startTable({ nodes: 6, step: 22, "all nodes": 9, "gateway, each": 0, "its event loop": 0, "load, each": 0, "memory, each": 0 });

/** Gives the most memory that a node took. */
async function measure(size) {
  const gateway = await new Gateway({ port: await lab.freePort() }).start();
  // The operator has every scope, so it is sent each change of presence and all host stats.
  const [operator, nodes] = [await new Load().operate(gateway), new Load()];
  const auth = { bootstrapToken: await operator.order("invite", { uses: size + 1 }) };
  // One node first, so that code which is paged in once does not count as memory for each.
  await operator.enrol(gateway, auth, 1);
  const grown = watchGrowth(gateway);
  let mostKib = 0;

  async function step(name, act) {
    const { seconds, result, used: [ours, ...theirs] } = await costOf([gateway, operator, nodes], act);
    const times = [ours.all, ours.mainThread, theirs[0].all + theirs[1].all].map((time) => amount(time / size, "µs"));
    const kib = grown() / size;
    mostKib = Math.max(mostKib, kib);
    printRow([amount(size), name, amount(seconds, "s"), ...times, amount(kib, "KiB")]);
    noteTries(result);
  }
  await step("enrolling", () => nodes.enrol(gateway, auth, size));
  await step("host stats", () => nodes.order("nodes", "reportStats"));
  await gateway.child.stop();
  await gateway.start();
  await operator.operate(gateway);
  await step("returning", () => nodes.order("nodes", "comeBack"));
  await step("system.which", () => operator.invokeEach(nodes.nodeIds));
  await step("system.run", () => operator.invokeEach(nodes.nodeIds, RUN));
  await step("node.list in one frame", () => operator.listAll(size));
  await Promise.all([gateway, operator, nodes].map(({ child }) => child.stop()));
  return mostKib;
}

let kib;
for (const size of SIZES) kib = await measure(size);
console.log(`At ${amount(SIZES.at(-1))} nodes: at most ${amount(kib, "KiB")} each; ${WANTED_KIB} KiB, ${verdict(kib <= WANTED_KIB)}.\n`);
await measureReturn("One gateway, over TLS", await new Gateway({ port: await lab.freePort(), tls: true }).start(), SIZES.at(-1));
process.exit();
