// Gives orders to the Rust program in ../load, whose main.rs lists them.
import { once } from "node:events";
import { createInterface } from "node:readline";
import tls from "node:tls";
import * as lab from "../../tests/interop/lab/index.mjs";

/** The gateway keeps no history of the first, and does of the second. */
export const WHICH = { command: "system.which", params: { bins: ["sh"] } };
export const RUN = { command: "system.run", params: { command: ["/bin/true"] } };

/** How the program finds and trusts a gateway. */
export async function address({ url, port }) {
  if (!url.startsWith("wss:")) return { port };
  // The gateway is the benchmark's own, and made its certificate itself.
  const socket = tls.connect({ host: "127.0.0.1", port, rejectUnauthorized: false });
  await once(socket, "secureConnect");
  const fingerprint = socket.getPeerCertificate().fingerprint256.replaceAll(":", "");
  socket.destroy();
  return { port, fingerprint };
}

/** One process. It takes one order at a time. */
export class Load {
  /** The ids of the nodes that it holds. */
  nodeIds = [];

  constructor() {
    if (!process.env.CHELA_LOAD) throw new Error("CHELA_LOAD is not set; start this file with benches/run");
    this.child = lab.start([process.env.CHELA_LOAD], {}, { stdio: "pipe" });
    this.answers = createInterface(this.child.stdout)[Symbol.asyncIterator]();
    this.closed = new Promise((done) => this.child.on("close", done));
    // A program that has ended is reported below, with its own words.
    this.child.stdin.on("error", () => {});
  }

  async order(name, details = {}) {
    this.child.stdin.write(`${JSON.stringify({ [name]: details })}\n`);
    const { value, done } = await this.answers.next();
    if (!done) return JSON.parse(value);
    await this.closed;
    throw new Error(`the load program failed at \`${name}\`: ${this.child.log.split(/^Error: /m).at(-1).slice(-2000)}`);
  }

  async operate(gateway) {
    await this.order("operate", { gateway: await address(gateway), token: lab.TOKEN });
    return this;
  }

  static #nodesMade = 0;

  /** Adds nodes that no other process holds. */
  async enrol(gateway, auth, count, atOnce = 64) {
    const first = Load.#nodesMade;
    Load.#nodesMade += count;
    const { nodeIds, ...tries } = await this.order("enrol", { gateway: await address(gateway), auth, first, count, atOnce });
    this.nodeIds = this.nodeIds.concat(nodeIds);
    return tries;
  }

  /** Gives `{count, seconds, medianMs}`. `until` is `{seconds}` or `{count}`. */
  invoke(nodeIds, inFlight, until, what = WHICH) {
    return this.order("invoke", { nodeIds, ...what, pace: { inFlight, until } });
  }

  invokeEach(nodeIds, what) {
    return this.invoke(nodeIds, 256, { count: nodeIds.length }, what);
  }

  async listAll(count, limit) {
    const found = await this.order("list", { limit });
    if (found !== count) throw new Error(`${found} of ${count} nodes are listed as connected`);
  }
}
