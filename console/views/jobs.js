// A node's jobs, with their output.
import { follow } from "../link/follow.js";
import { invoke } from "../link/invoke.js";
import { LinkLost } from "../link/socket.js";
import { afterPresence } from "../model/fleet.js";
import { paced } from "../model/paced.js";
import { showDialog, showForm } from "../ui/dialog.js";
import { fill, h, refill } from "../ui/dom.js";
import { ago, ending } from "../ui/format.js";
import { Output } from "../ui/output.js";
import { button, panel, problem, status } from "../ui/parts.js";
import { exact, spelt } from "../ui/text.js";

/** @typedef {import("../link/link.js").Link} Link */

const MOST_JOBS = 100;

/** @param {JobEnd} [end] */
function outcomeOf(end) {
  if (!end) return status("Running", "busy");
  if (end.result) return status(spelt(ending(end.result)), end.result.success ? "good" : "bad");
  return end.error?.code === "CANCELLED" ? status("Cancelled", "") : status(spelt(end.error?.message ?? "Failed"), "bad");
}

/** @param {Link} link @param {NodeInfo} node @param {JobInfo} job */
async function showOutput(link, node, job) {
  const [output, state, closed] = [new Output(), h("div", { role: "status" }, outcomeOf(job.end)), new AbortController()];
  const actions = h("div", { class: "actions" }, button("Close", () => dialog.close()));
  const dialog = showDialog("A job’s output", h("p", {}, exact(job.command)), output.element, state, actions);
  dialog.classList.add("wide");
  dialog.addEventListener("close", () => closed.abort());
  try {
    fill(state, outcomeOf(await follow(link, node, job.jobId, closed.signal, output)));
  } catch (error) {
    fill(state, problem(error));
  }
}

/** @param {import("../model/app.js").App} app @param {string} nodeId @param {AbortSignal} signal */
export function jobsView({ link, fleet }, nodeId, signal) {
  const [list, outcome] = [h("ul", { class: "list" }), h("div")];
  const element = panel("Jobs", list, outcome);

  /** @param {NodeInfo} node @param {JobInfo} job */
  function row(node, job) {
    const submit = () => invoke(link, node, "system.job.cancel", { jobId: job.jobId }).then(() => reload());
    const cancel = () => showForm({ title: "End the job?", verb: "End it", isDangerous: true, submit }, h("div", { class: "command" }, exact(job.command)));
    const isReadable = !job.input && !job.attached;
    const about = h("small", {}, outcomeOf(job.end), ` started ${ago(job.startedAtMs, link.now())}`);
    const buttons = [isReadable && button("Output", () => showOutput(link, node, job)), !job.end && button("End", cancel, "danger")];
    return h("li", {}, h("div", {}, exact(job.command), about), h("div", { class: "buttons" }, ...buttons));
  }

  const reload = paced(async () => {
    const node = fleet.get(nodeId);
    if (signal.aborted || element.hidden || document.hidden || !node) return 0;
    try {
      const jobs = (await invoke(link, node, "system.job.list", {})).jobs.sort((a, b) => b.startedAtMs - a.startedAtMs).slice(0, MOST_JOBS);
      refill(list, jobs.map((it) => [it.jobId, it.attached, it.end, ago(it.startedAtMs, link.now())]), () => jobs.map((it) => row(node, it)));
      fill(outcome, !jobs.length && h("p", { class: "quiet" }, "None. ", h("code", {}, "chela exec --detach"), " starts one."));
    } catch (error) {
      if (!(error instanceof LinkLost)) fill(outcome, problem(error));
    }
    return 1000;
  });
  element.hidden = true;
  fleet.watch(() => {
    const [node, wasHidden] = [fleet.get(nodeId), element.hidden];
    element.hidden = !(node?.connected && node.channels && node.commands.includes("system.run"));
    if (wasHidden) reload({ atOnce: true });
  }, signal);
  for (const news of /** @type {const} */ (["up", "tick"])) link.on(news, () => reload(), signal);
  afterPresence(link, reload, signal);
  return element;
}
