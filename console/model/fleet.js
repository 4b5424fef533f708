// The nodes, kept up to date from events and from listings.
import { LinkLost, Refusal } from "../link/socket.js";
import { pairsOf } from "./labels.js";
import { Observed } from "./observed.js";
import { paced } from "./paced.js";

/** A listing of 10,000 nodes takes 9 MB, and is asked for once in 30 s at most. */
const REST_MS_PER_NODE = 3;
const REST_MS_PER_DESCRIPTION = 20;
/** When more nodes than this change at once, all are listed. */
const MOST_DOUBTED = 100;
const PRESENCE_REST_MS = 500;
const byName = new Intl.Collator(undefined, { numeric: true });

/** @param {NodeInfo} node */
export function nameOf(node) {
  return node.displayName || node.nodeId.slice(0, 12);
}

/**
 * Calls `listener` after anyone has come or gone, but not for each change in a busy fleet.
 * @param {import("../link/link.js").Link} link @param {() => void} listener @param {AbortSignal} signal
 */
export function afterPresence(link, listener, signal) {
  const tell = paced(async () => {
    if (!signal.aborted) listener();
    return PRESENCE_REST_MS;
  });
  link.on("presence.changes", () => tell(), signal);
}

/** @typedef {{node: NodeInfo, pairs: string[], words: string}} Entry */

export class Fleet extends Observed {
  #link;
  /** @type {Map<string, Entry>} */
  #entries = new Map();
  /** @type {Entry[] | undefined} */
  #sorted;
  /** Those that a listing under way has not named yet. @type {Set<string>} */
  #unlisted = new Set();
  /** Those that an event has put out of date. @type {Set<string>} */
  #doubted = new Set();
  #reload = paced(() => this.#list());
  #refresh = paced(() => this.#describeDoubted());
  isLoaded = false;
  failure = "";
  /** Grows when anything changes that a search or a filter looks at. */
  edition = 0;

  /** @param {import("../link/link.js").Link} link */
  constructor(link) {
    super();
    this.#link = link;
    link.on("up", () => this.#reload({ atOnce: true }));
    link.on("gap", () => this.#reload());
    // Some changes to a node that is offline have no event.
    link.on("tick", () => document.hidden || this.#reload());
    link.on("presence.changes", (changes) => this.#hear(changes));
    link.on("node.pair.requested", ({ nodeId }) => this.#doubt(nodeId));
    link.on("node.pair.resolved", ({ nodeId }) => this.#doubt(nodeId));
    link.on("node.hostStats", ({ nodeId, hostStats }) => {
      const node = this.get(nodeId);
      if (node) node.hostStats = hostStats;
      this.changed();
    });
    document.addEventListener("visibilitychange", () => document.hidden || this.#reload(), { signal: link.ended });
  }

  /** @param {Events["presence.changes"]} changes */
  #hear({ rows, went, missed }) {
    if (missed) return void (document.hidden || this.#reload({ atOnce: true }));
    for (const key of [...Object.keys(rows), ...went]) {
      const [node, connected] = [this.get(key), Boolean(rows[key]?.roles?.includes("node"))];
      if (!node && !connected) continue;
      if (node?.connected) node.lastSeenAtMs = this.#link.now();
      if (node) node.connected = connected;
      // A row has no labels or commands, and does not say whether the node is still paired.
      if (!document.hidden) this.#doubt(key);
      this.#edited();
    }
  }

  /** @param {string} nodeId */
  #doubt(nodeId) {
    if (this.#doubted.size >= MOST_DOUBTED) return this.#reload();
    this.#doubted.add(nodeId);
    this.#refresh();
  }

  async #describeDoubted() {
    const ids = this.#link.may("read") ? [...this.#doubted] : [];
    this.#doubted.clear();
    const outcomes = await Promise.allSettled(ids.map((id) => this.describe(id)));
    if (outcomes.some((it) => it.status === "rejected")) this.#reload();
    return REST_MS_PER_DESCRIPTION * ids.length;
  }

  async #list() {
    if (!this.#link.may("read")) return 0;
    try {
      // Pages and events come in the order in which they were true, so each is taken as it comes.
      this.#unlisted = new Set(this.#entries.keys());
      for await (const { nodes } of this.#link.pages("node.list")) for (const node of nodes) this.#put(node);
      for (const id of this.#unlisted) this.#drop(id);
      [this.isLoaded, this.failure] = [true, ""];
    } catch (error) {
      if (error instanceof LinkLost) return 0;
      this.failure = `The nodes could not be listed: ${/** @type {Error} */ (error).message}`;
    }
    this.#edited();
    return REST_MS_PER_NODE * this.size;
  }

  /** @param {NodeInfo} node */
  #put(node) {
    const pairs = pairsOf(node.labels);
    const words = [nameOf(node), node.platform, node.version, node.remoteIp, ...pairs].join(" ").toLowerCase();
    const entry = this.#entries.get(node.nodeId);
    // Sorting is the costly part of a change in a large fleet.
    if (!entry || nameOf(entry.node) !== nameOf(node)) this.#sorted = undefined;
    this.#entries.set(node.nodeId, Object.assign(entry ?? {}, { node, pairs, words }));
    this.#unlisted.delete(node.nodeId);
  }

  /** @param {string} nodeId */
  #drop(nodeId) {
    if (this.#entries.delete(nodeId)) this.#sorted = undefined;
  }

  #edited() {
    this.edition += 1;
    this.changed();
  }

  /** Asks about one node, which also gives its recent stats. @param {string} nodeId */
  async describe(nodeId) {
    try {
      const node = await this.#link.call("node.describe", { nodeId });
      this.#put(node);
      return node;
    } catch (error) {
      if (!(error instanceof Refusal) || error.shape.retryable) throw error;
      this.#drop(nodeId);
      return undefined;
    } finally {
      this.#edited();
    }
  }

  get size() {
    return this.#entries.size;
  }

  /** @param {string} nodeId */
  get(nodeId) {
    return this.#entries.get(nodeId)?.node;
  }

  /** @param {string} name @param {string} nodeId */
  isNameOfAnother(name, nodeId) {
    return [...this.#entries.keys()].some((id) => id !== nodeId && this.get(id)?.displayName?.toLowerCase() === name.toLowerCase());
  }

  /** The nodes that match, by name. @param {{query: string, pairs: string[], status: string}} filter */
  select({ query, pairs, status }) {
    this.#sorted ??= [...this.#entries.values()].sort((a, b) => byName.compare(nameOf(a.node), nameOf(b.node)));
    const words = query.toLowerCase().split(/\s+/).filter(Boolean);
    const matches = (/** @type {Entry} */ it) =>
      (!status || it.node.connected === (status === "online")) &&
      pairs.every((pair) => it.pairs.includes(pair)) &&
      words.every((word) => it.words.includes(word) || (word.length >= 6 && it.node.nodeId.startsWith(word)));
    return this.#sorted.filter(matches).map((it) => it.node);
  }

  /** Each label in use, the commonest first. */
  pairs() {
    /** @type {Map<string, number>} */
    const counts = new Map();
    for (const { pairs } of this.#entries.values()) for (const pair of pairs) counts.set(pair, (counts.get(pair) ?? 0) + 1);
    return [...counts].sort((a, b) => b[1] - a[1]).map(([pair]) => pair);
  }
}
