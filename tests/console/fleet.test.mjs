// The list of nodes, small and large.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { DatabaseSync } from "node:sqlite";
import { test } from "node:test";
import { button, inspect, logIn } from "./browser.mjs";
import { chelaGateway, connect, invited, ok, scriptedNode, until } from "./rig.mjs";

const COUNT = 45_000;
const names = (page) => page.getByRole("table").getByRole("link").allInnerTexts();

test("the fleet is live, searchable and filtered by label", async () => {
  const gateway = await chelaGateway();
  const page = await logIn(gateway, "--name", "ann");
  const nodes = {};
  for (const [name, platform, site, role, ...stats] of [
    ["web-10", "linux", "berlin", "web", 1.42, 0.61, 0.35],
    ["web-2", "linux", "lisbon", "web", 0.87, 0.48, 0.31],
    ["backup", "linux", "berlin", "storage", 0.12, 0.22, 0.93],
    ["porch", "linux", "home", "camera", 0.3, 0.37, 0.18],
    ["studio", "macos", "home", "desk", 2.05, 0.74, 0.58],
  ]) {
    nodes[name] = await scriptedNode(gateway, name, { platform, labels: { site, role } });
    await nodes[name].report(...stats);
  }
  await page.getByText("5 nodes, 5 online").waitFor();
  assert.deepEqual(await names(page), ["backup", "porch", "studio", "web-2", "web-10"]);
  await nodes.porch.report(3.21, 0.5, 0.25);
  await page.getByRole("row", { name: /porch.*3\.21 50% 25%/ }).waitFor();
  nodes.studio.socket.close();
  await page.getByRole("row", { name: /studio.*Seen just now/ }).waitFor();
  const argv = ["systemctl", "restart", "nginx"];
  const systemRunPlan = { argv, commandText: argv.join(" "), cwd: "/srv/app" };
  const assistant = await connect(gateway.url, { auth: await invited(gateway, { operator: { name: "assistant", scopes: ["operator.write"] } }) });
  await assistant.request("exec.approval.ask", { nodeId: nodes["web-2"].device.id, systemRunPlan, timeoutMs: 120_000 });
  const client = { id: "node-host", mode: "node", version: "1", platform: "linux", displayName: "greenhouse" };
  await assert.rejects(connect(gateway.url, { role: "node", headers: { forwarded: "for=unknown" }, params: { client } }), /pairing required/);
  await page.getByText("Waiting for you (2)").waitFor();
  await inspect(page, "home");

  await page.getByLabel("Filter by label").selectOption("site=berlin");
  assert.deepEqual(await names(page), ["backup", "web-10"]);
  await ok(gateway, "label", "porch", "site=berlin");
  await page.getByText("3 of 5 nodes").waitFor();
  await page.getByLabel("Search nodes").fill("WEB");
  assert.deepEqual(await names(page), ["web-10"]);
  await page.getByLabel("Filter by status").selectOption("offline");
  await inspect(page, "no-match");
  await button(page, "Clear the filters").click();
  assert.equal((await names(page)).length, 5);
});

/** Pairing each would take minutes, so one node's record is copied. */
function multiply(home, nodeId) {
  const store = new DatabaseSync(`${home}/gateway/gateway.sqlite`);
  const model = JSON.parse(store.prepare("SELECT body FROM records WHERE kind = 'device' AND id = ?").get(nodeId).body);
  const insert = store.prepare("INSERT INTO records VALUES ('device', ?, ?)");
  store.exec("BEGIN");
  for (let n = 2; n < COUNT; n++) {
    const id = createHash("sha256").update(String(n)).digest("hex");
    insert.run(id, JSON.stringify({ ...model, id, given_name: `node-${n}`, labels: { rack: `r${n % 100}`, role: n % 2 ? "web" : "db" } }));
  }
  store.exec("COMMIT");
  store.close();
}

test(`${COUNT} nodes are listed, searched and scrolled smoothly, while reports pour in`, async (t) => {
  const first = await chelaGateway();
  const commands = ["system.run", "system.run.prepare", "system.which", "system.notify", "device.info", "device.status", "screen.snapshot"];
  const model = await scriptedNode(first, "node-1", { answers: Object.fromEntries(commands.map((it) => [it, {}])) });
  await first.child.stop("SIGTERM");
  multiply(first.home, model.device.id);
  const gateway = await chelaGateway([], { home: first.home });
  const live = await scriptedNode(gateway, "node-0");
  const page = await logIn(gateway);
  await page.getByText("45,000 nodes, 1 online").waitFor();
  // As many as 45,000 connected nodes send.
  const reports = setInterval(() => live.report(Math.random(), 0.5, 0.5), 60_000 / COUNT);
  t.after(() => clearInterval(reports));
  await page.getByRole("row", { name: /node-0.*50%/ }).waitFor();

  // The page's own processor time, which a busy machine does not stretch.
  const devtools = await page.context().newCDPSession(page);
  await devtools.send("Performance.enable", { timeDomain: "threadTicks" });
  const spentMs = async () => 1000 * (await devtools.send("Performance.getMetrics")).metrics.find((it) => it.name === "TaskDuration").value;
  async function msEach(count, work) {
    const before = await spentMs();
    await work(count);
    return ((await spentMs()) - before) / count;
  }
  const scroll = async (frames) => {
    for (let frame = 0; frame < frames; frame++) await new Promise((done) => requestAnimationFrame(() => done(scrollBy(0, 120))));
  };
  const frameMs = await msEach(90, (frames) => page.evaluate(scroll, frames));
  assert.ok((await page.getByRole("row").count()) < 50);
  await page.keyboard.press("/");
  const keyMs = await msEach(9, () => page.keyboard.type("node-9876"));
  assert.deepEqual(await names(page), ["node-9876"]);
  t.diagnostic(`processor time: ${frameMs.toFixed(1)} ms for a frame of scrolling, ${keyMs.toFixed(1)} ms for a key of a search`);
  assert.ok(frameMs < 33 && keyMs < 100, `${frameMs} ms a frame, ${keyMs} ms a key`);

  await page.getByLabel("Search nodes").fill("");
  await page.getByRole("link", { name: "node-0", exact: true }).press("End");
  await page.keyboard.press("ArrowUp");
  await until("the last but one", () => page.evaluate(() => document.activeElement.textContent === "node-44998"));
  await page.getByLabel("Filter by label").selectOption("rack=r7");
  await page.getByText("450 of 45,000 nodes").waitFor();
  clearInterval(reports);
  await inspect(page, "many");
});
