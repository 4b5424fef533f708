// All that waits for an operator: commands, devices and command sets.
import { LinkLost } from "../link/socket.js";
import { Observed } from "./observed.js";
import { paced } from "./paced.js";

const REST_MS_PER_NODE = 3;

/**
 * `held` is what a node may already do.
 * @typedef {{key: string, atMs: number, nodeId?: string} & (
 *   {kind: "exec", approval: PendingApproval} |
 *   {kind: "device", request: DeviceRequest} |
 *   {kind: "commands", request: NodeRequest, held: string[]})} Item
 */

// An asker chooses an approval's id, so each kind has keys of its own.
/** @param {PendingApproval} approval @returns {Item} */
const exec = (approval) => ({ kind: "exec", key: `exec:${approval.id}`, atMs: approval.createdAtMs, nodeId: approval.request.nodeId, approval });
/** @param {DeviceRequest} request @returns {Item} */
const device = (request) => ({ kind: "device", key: `device:${request.requestId}`, atMs: request.ts, request });
/** @param {NodeRequest} request @param {string[]} held @returns {Item} */
const commands = (request, held) => ({ kind: "commands", key: `commands:${request.requestId}`, atMs: request.ts, nodeId: request.nodeId, request, held });

/** All that is pending comes before the first that is paired. @param {import("../link/link.js").Link} link */
async function waitingDevices(link) {
  const pending = [];
  for await (const page of link.pages("device.pair.list")) {
    pending.push(...page.pending);
    if (page.paired.length) break;
  }
  return pending;
}

/** Also gives what each node may already do, if any waits. @param {import("../link/link.js").Link} link */
async function waitingNodes(link) {
  const pending = [];
  /** @type {Map<string, string[]>} */
  const held = new Map();
  for await (const page of link.pages("node.pair.list")) {
    pending.push(...page.pending);
    if (page.paired.length && !pending.length) break;
    for (const it of page.paired) held.set(it.nodeId, it.commands);
  }
  return { pending, held };
}

export class Waiting extends Observed {
  #link;
  /** @type {Map<string, Item>} */
  #items = new Map();
  /** What events have said since a listing was asked for, which they overrule. @type {Map<string, Item | undefined> | undefined} */
  #meanwhile;
  #reload = paced(() => this.#list());
  isLoaded = false;
  failure = "";

  /** @param {import("../link/link.js").Link} link */
  constructor(link) {
    super();
    this.#link = link;
    link.on("up", () => this.#reload({ atOnce: true }));
    link.on("gap", () => this.#reload());
    link.on("tick", () => this.failure && this.#reload());
    link.on("exec.approval.requested", (it) => this.#add(exec(it)));
    link.on("device.pair.requested", (it) => this.#add(device(it)));
    link.on("node.pair.requested", (it) => void this.#addCommands(it));
    link.on("exec.approval.resolved", ({ id }) => this.remove(`exec:${id}`));
    link.on("device.pair.resolved", ({ requestId }) => this.remove(`device:${requestId}`));
    link.on("node.pair.resolved", ({ requestId }) => this.remove(`commands:${requestId}`));
  }

  /** @param {Item} item */
  #add(item) {
    this.#items.set(item.key, item);
    this.#meanwhile?.set(item.key, item);
    this.changed();
  }

  /** Until the node has been looked up, or if it cannot be, all of its commands count as new. @param {NodeRequest} request */
  async #addCommands(request) {
    const item = commands(request, []);
    this.#add(item);
    const node = await this.#link.call("node.describe", { nodeId: request.nodeId }).catch(() => undefined);
    if (node && this.#items.has(item.key)) this.#add(commands(request, node.commands));
  }

  /** @param {string} key */
  remove(key) {
    this.#items.delete(key);
    this.#meanwhile?.set(key, undefined);
    this.changed();
  }

  async #list() {
    const link = this.#link;
    const meanwhile = (this.#meanwhile = new Map());
    try {
      const [approvals, devices, nodes] = await Promise.all([
        link.may("approvals") ? link.call("exec.approval.list", {}) : [],
        link.may("pairing") ? waitingDevices(link) : [],
        link.may("pairing") ? waitingNodes(link) : { pending: [], held: new Map() },
      ]);
      const sets = nodes.pending.map((it) => commands(it, nodes.held.get(it.nodeId) ?? []));
      this.#items = new Map([...approvals.map(exec), ...devices.map(device), ...sets].map((it) => [it.key, it]));
      for (const [key, item] of meanwhile) {
        if (item) this.#items.set(key, item);
        else this.#items.delete(key);
      }
      [this.isLoaded, this.failure] = [true, ""];
      return REST_MS_PER_NODE * nodes.held.size;
    } catch (error) {
      if (!(error instanceof LinkLost)) this.failure = `What waits could not be listed: ${/** @type {Error} */ (error).message}`;
      return 0;
    } finally {
      this.#meanwhile = undefined;
      this.changed();
    }
  }

  /** Commands come first, since they expire soonest. Otherwise the oldest does, so that a new one moves none. */
  all() {
    const rank = (/** @type {Item} */ item) => Number(item.kind !== "exec");
    return [...this.#items.values()].sort((a, b) => rank(a) - rank(b) || a.atMs - b.atMs);
  }
}
