// What was done on a node, by whom, and how it ended.
import { LinkLost } from "../link/socket.js";
import { afterPresence } from "../model/fleet.js";
import { paced } from "../model/paced.js";
import { fill, h, refill } from "../ui/dom.js";
import { ago, moment } from "../ui/format.js";
import { actorOf, button, panel, problem, status } from "../ui/parts.js";
import { exact, spelt } from "../ui/text.js";

const STEP = 10;
const MOST_ENTRIES = 500;
/** A page may be empty before the end, while the gateway passes over other nodes' entries. */
const MOST_PAGES = 20;
const TONES = new Map([
  ["ok", "good"],
  ...["waiting", "running", "approved"].map((it) => /** @type {const} */ ([it, "busy"])),
  ...["failed", "denied", "refused", "error", "timed-out", "not-started"].map((it) => /** @type {const} */ ([it, "bad"])),
]);

/** @param {HistoryEntry} entry @param {number} nowMs */
function row({ command, what, operator, approver, deniedBy, atMs, exitCode, status: state }, nowMs) {
  const answerer = approver ?? deniedBy;
  const words = state === "ok" ? "OK" : exitCode ? `Exit ${exitCode}` : state.replaceAll("-", " ");
  return h(
    "li",
    {},
    h(
      "div",
      {},
      exact(command === "system.run" ? (what ?? command) : [command, what].filter(Boolean).join(" ")),
      h("small", {}, h("time", { title: moment(atMs) }, ago(atMs, nowMs)), " by ", actorOf(operator), answerer && `, ${approver ? "approved" : "denied"} by `, answerer && actorOf(answerer)),
    ),
    status(spelt(words, "sentence"), TONES.get(state) ?? ""),
  );
}

/** @param {import("../link/link.js").Link} link @param {string} nodeId @param {AbortSignal} signal */
export function historyView(link, nodeId, signal) {
  const [list, outcome] = [h("ul", { class: "list" }), h("div")];
  let wanted = STEP;
  const more = button("Show more", () => {
    wanted = Math.min(MOST_ENTRIES, wanted + 4 * STEP);
    reload();
  });
  more.hidden = true;
  const reload = paced(async () => {
    if (signal.aborted) return 0;
    try {
      /** @type {HistoryEntry[]} */
      const entries = [];
      /** @type {number | undefined} */
      let before;
      for (let pages = 0; pages < MOST_PAGES && entries.length < wanted && (before || !pages); pages++) {
        const page = await link.call("history.list", { nodeIds: [nodeId], before, limit: wanted - entries.length });
        entries.push(...page.entries);
        before = page.next;
      }
      refill(list, [entries, entries.map((it) => ago(it.atMs, link.now()))], () => entries.map((it) => row(it, link.now())));
      more.hidden = !before || wanted === MOST_ENTRIES || entries.length < wanted;
      const note = before && more.hidden ? "For older entries, use chela history." : !entries.length && "Nothing has been done on this node yet.";
      fill(outcome, note && h("p", { class: "quiet" }, note));
    } catch (error) {
      if (!(error instanceof LinkLost)) fill(outcome, problem(error));
    }
    return 0;
  });
  for (const news of /** @type {const} */ (["up", "tick", "exec.approval.requested", "exec.approval.resolved"])) link.on(news, () => reload(), signal);
  afterPresence(link, reload, signal);
  reload();
  return { element: panel("History", list, outcome, more), reload };
}
