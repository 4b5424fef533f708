// Who is logged in, and which invitations are open.
import { LinkLost } from "../link/socket.js";
import { afterPresence } from "../model/fleet.js";
import { pairsOf } from "../model/labels.js";
import { paced } from "../model/paced.js";
import { showForm } from "../ui/dialog.js";
import { fill, h, refill } from "../ui/dom.js";
import { ago, scopeNames, span } from "../ui/format.js";
import { actorOf, button, chips, panel, problem, status } from "../ui/parts.js";
import { spelt } from "../ui/text.js";
import { showInvite } from "./invite.js";

/** @param {import("../model/app.js").App} app @param {AbortSignal} signal */
export function accessView(app, signal) {
  const { link } = app;
  const [operators, invitations, outcome] = [h("ul", { class: "list" }), h("ul", { class: "list" }), h("div")];

  /** @param {string} title @param {import("../ui/dom.js").Child[]} effect @param {() => Promise<unknown>} send */
  function revokeButton(title, effect, send) {
    const terms = { title, verb: "Revoke", isDangerous: true, submit: () => send().then(() => reload()) };
    return button("Revoke", () => showForm(terms, h("p", {}, ...effect)), "danger");
  }

  /** @param {OperatorInfo} it */
  function stateOf(it) {
    if (it.isCaller) return "This browser";
    return it.connected ? "Online" : it.lastSeenAtMs ? `Seen ${ago(it.lastSeenAtMs, link.now())}` : "Offline";
  }

  /** @param {OperatorInfo} it */
  function operator(it) {
    const actor = it.isLogin ? it : { deviceId: it.deviceId, host: it.name };
    const effect = [actorOf(actor), " is logged out. Its running commands, approvals and open invitations end."];
    const send = () => link.call("device.token.revoke", { deviceId: it.deviceId, role: "operator" });
    const about = h("small", {}, status(stateOf(it), it.connected ? "good" : ""), " ", spelt(scopeNames(it.scopes)), " ", chips(pairsOf(it.labels)));
    return h("li", {}, h("div", {}, actorOf(actor), about), !it.isCaller && link.holds(it.scopes) && revokeButton("Revoke the login?", effect, send));
  }

  /** @param {InvitationInfo} it */
  function invitation(it) {
    const about = h("small", {}, `Used ${it.used} of ${it.uses}, ends in ${span(it.expiresAtMs - link.now())} `, chips(pairsOf(it.labels)));
    const what = h("span", {}, it.operator ? spelt(`A login for ${it.operator}`) : "Nodes", " ", spelt(it.id, "exact quiet"));
    const effect = ["Its code stops working. Nodes that have used it stay."];
    return h("li", {}, h("div", {}, what, about), revokeButton("Revoke the invitation?", effect, () => link.call("invitation.revoke", { id: it.id })));
  }

  const reload = paced(async () => {
    if (signal.aborted) return 0;
    try {
      const people = (await link.call("operator.list", {})).operators.filter((it) => !it.revokedAtMs);
      refill(operators, people.map((it) => [it.deviceId, it.scopes, stateOf(it)]), () => people.map(operator));
      const open = link.may("admin") ? (await link.call("invitation.list", {})).invitations : [];
      const facts = open.map((it) => [it.id, it.used, span(it.expiresAtMs - link.now())]);
      refill(invitations, facts, () => (open.length ? open.map(invitation) : [h("li", { class: "quiet" }, "None is open.")]));
      fill(outcome);
    } catch (error) {
      if (!(error instanceof LinkLost)) fill(outcome, problem(error));
    }
    return 0;
  });
  for (const news of /** @type {const} */ (["up", "tick"])) link.on(news, () => reload(), signal);
  afterPresence(link, reload, signal);
  reload();

  const hint = h("p", { class: "quiet small" }, h("code", {}, "chela console"), " logs another browser in, and ", h("code", {}, "chela invite --operator"), " a command line.");
  const isAdmin = link.may("admin");
  const heading = h("div", { class: "heading" }, h("h1", {}, "Access"), isAdmin && button("Invite a node", () => showInvite(app, reload)));
  return [heading, outcome, panel("Operators", operators, isAdmin && hint), isAdmin && panel("Open invitations", invitations)];
}
