// A node's page.
import { afterPresence, nameOf } from "../model/fleet.js";
import { pairsOf } from "../model/labels.js";
import { paced } from "../model/paced.js";
import { h, refill } from "../ui/dom.js";
import { chips, panel, status } from "../ui/parts.js";
import { spelt } from "../ui/text.js";
import { captureView } from "./capture.js";
import { stateOf } from "./fleet-rows.js";
import { historyView } from "./history.js";
import { jobsView } from "./jobs.js";
import { nodeActions } from "./node-actions.js";
import { facts, plots } from "./node-facts.js";
import { runBox } from "./run-box.js";
import { waitingView } from "./waiting.js";

/** @param {import("../model/app.js").App} app @param {string} nodeId @param {AbortSignal} signal */
export function nodeView(app, nodeId, signal) {
  const { link, fleet } = app;
  const mayAct = link.may("write");
  const [title, state, details, graphs] = [h("h1"), h("div", { class: "state" }), h("div", { class: "stack" }), h("div", { class: "plots" })];
  const history = historyView(link, nodeId, signal);
  const box = mayAct && runBox(app, nodeId, history.reload);
  const page = h(
    "div",
    { class: "stack roomy" },
    h("div", { class: "heading" }, h("div", {}, title, state), nodeActions(app, nodeId)),
    graphs,
    h(
      "div",
      { class: "columns" },
      h("div", { class: "stack roomy" }, waitingView(app, signal, nodeId), box, mayAct && captureView(app, nodeId, signal, history.reload), history.element),
      h("div", { class: "stack roomy" }, panel("About", details), mayAct && jobsView(app, nodeId, signal)),
    ),
  );
  const missing = h("div", { class: "panel blank" }, h("h1", {}, "No such node"), h("p", { class: "quiet" }, "It has been revoked, or this login does not reach it."));
  /** @type {StatsSample[]} */
  let samples = [];

  const describe = paced(async () => {
    // The banner tells of a lost link, and its return asks again.
    if (!signal.aborted) samples = (await fleet.describe(nodeId).catch(() => undefined))?.recentStats ?? samples;
    return 0;
  });
  link.on("up", () => describe(), signal);
  afterPresence(link, describe, signal);
  for (const news of /** @type {const} */ (["node.hostStats", "node.pair.resolved"])) link.on(news, (it) => it.nodeId === nodeId && describe(), signal);
  describe();

  fleet.watch(() => {
    const [node, nowMs] = [fleet.get(nodeId), link.now()];
    [page.hidden, missing.hidden] = [!node, Boolean(node) || !fleet.isLoaded];
    if (!node) return;
    const [words, pairs, stats] = [stateOf(node, nowMs), pairsOf(node.labels), node.hostStats];
    refill(title, nameOf(node), () => [spelt(nameOf(node))]);
    refill(state, [words, pairs], () => [status(...words), chips(pairs)]);
    refill(details, [node.connected, node.connectedAtMs, node.execMode, node.commands], () => facts(node));
    refill(graphs, [stats, samples.map((it) => it.load), Math.floor(nowMs / 60_000)], () => (stats ? plots(stats, samples, nowMs) : []));
    if (box) box.hidden = !node.commands.includes("system.run");
  }, signal);
  return [h("a", { class: "back", href: "#/" }, "← All nodes"), page, missing];
}
