// Pairing nodes and approving commands.
import assert from "node:assert/strict";
import fs from "node:fs";
import http from "node:http";
import { json } from "node:stream/consumers";
import { test } from "node:test";
import { answer, button, heading, inspect, logIn, region } from "./browser.mjs";
import { chela, chelaGateway, connect, ok, scratch, scriptedNode, until } from "./rig.mjs";

const gateway = await chelaGateway();
const page = await logIn(gateway, "--name", "ann");
const card = (name) => page.getByRole("article", { name });
const RUN = "Run a command";

const ask = (id, nodeId, argv, more = {}) => {
  const commandText = argv.map((word) => (/[\s"]/.test(word) ? `"${word.replaceAll('"', '\\"')}"` : word)).join(" ");
  const systemRunPlan = { argv, commandText, cwd: "/srv/app", ...more };
  return gateway.operator.request("exec.approval.request", { id, nodeId, host: "node", systemRunPlan, twoPhase: true, timeoutMs: 120_000 });
};
const deny = (id) => gateway.operator.request("exec.approval.resolve", { id, decision: "deny" });
const open = async () => (await gateway.operator.request("exec.approval.list")).map((it) => it.id);

test("an invitation from the page pairs a node", async () => {
  await button(page, "Make an invitation").click();
  await page.getByLabel("Labels").fill("site");
  await button(page, "Make the code").click();
  await page.getByText("as KEY=VALUE").waitFor();
  await inspect(page, "invite");
  await page.getByLabel("Labels").fill("site=berlin role=web");
  await button(page, "Make the code").click();
  const [, , code] = (await page.getByText(/^chela pair/).innerText()).split(" ");
  await inspect(page, "invite-code");
  await button(page, "Done").click();
  const install = chela({ env: { OPENCLAW_GATEWAY_TOKEN: undefined } });
  await ok(install, "pair", code, "--display-name", "web-1");
  install.start("run");
  await page.getByRole("row", { name: /web-1.*Online.*role=web.*site=berlin/ }).waitFor();
});

test("a device is paired in both stages, and its commands are then approved one by one", async () => {
  const install = chela();
  install.start("run", "--url", gateway.url, "--display-name", "shed", "--header", "Forwarded: for=unknown");
  await card("Pair a device").waitFor();
  const { deviceId } = JSON.parse((await install.cli("status", "--json")).stdout);
  assert.ok((await card("Pair a device").textContent()).includes(deviceId));
  await answer(card("Pair a device"), "Approve");
  await card("Approve a node’s commands").getByText("system.run", { exact: true }).waitFor();
  await answer(card("Approve a node’s commands"), "Approve");
  await page.getByRole("row", { name: /shed.*Online/ }).waitFor();

  const run = (...argv) => gateway.cli("exec", "shed", "--cwd", "/usr", "--env", "LANG=C", "--", ...argv);
  const once = run("/bin/echo", "two words");
  assert.match(await card(RUN).innerText(), /\/bin\/echo 'two words'\s+Node\s+shed \w{12}\s+Asked by\s+the gateway’s machine\s+Folder\s+\/usr\s+Variables\s+LANG/);
  assert.equal(await page.title(), "(1) chela");
  await answer(card(RUN), "Allow once");
  assert.equal((await once).stdout, "two words\n");

  const denied = run("/bin/echo", "two words");
  await answer(card(RUN), "Deny");
  assert.match((await denied).stderr, /denied/);

  const always = gateway.cli("exec", "shed", "--", "/usr/bin/uname");
  await button(card(RUN), "Allow always").and(page.locator(":not([aria-disabled])")).press("Enter");
  assert.equal((await always).stdout, "Linux\n");
  assert.equal(await ok(gateway, "exec", "shed", "--", "/usr/bin/uname"), "Linux\n");
  assert.equal(await page.evaluate(() => document.activeElement.ariaLabel), "Waiting");
});

test("what others send stays text, and what is hidden in it is spelt out", async () => {
  const node = await scriptedNode(gateway, "<img src=x onerror=alert(1)>\u202egpj", { answers: { "system.which": {} } });
  await ask("odd", node.device.id, ["sh", "-c", `ls \u202etxt.exe\u200b${" ".repeat(300)}\n<b>rm</b> x`], { input: "stdin" });
  assert.deepEqual(await card(RUN).locator(".command").innerText(), "sh -c 'ls U+202Etxt.exeU+200Bspace ×300newline\n<b>rm</b> x'");
  await card(RUN).getByText("It reads input").waitFor();
  await page.getByRole("row", { name: "<img src=x onerror=alert(1)>" }).getByText("U+202E").waitFor();
  assert.equal(await page.locator("main img, main b").count(), 0);

  const client = { id: "node-host", mode: "node", version: "1", platform: "linux", displayName: "garage\u202e" };
  const auth = { deviceToken: node.hello.auth.deviceToken };
  await connect(gateway.url, { role: "node", device: node.device, auth, params: { client, commands: ["system.which", "system.run", "screen.snapshot"] } });
  await card("Approve a node’s commands").getByText("Already has").waitFor();
  assert.deepEqual(await card("Approve a node’s commands").locator(".new").allInnerTexts(), ["screen.snapshot", "system.run"]);
  await assert.rejects(connect(gateway.url, { headers: { forwarded: "for=unknown" }, params: { scopes: ["operator.admin"] } }), /pairing required/);
  await card("Admit an operator").waitFor();
  await inspect(page, "waiting");

  const lesser = await logIn(gateway, "--scopes", "read,pairing");
  await heading(lesser, "Waiting for you (2)").waitFor();
  assert.deepEqual(await region(lesser, "Waiting").getByRole("button").allInnerTexts(), ["Reject", "Reject"]);
  await lesser.close();
  await deny("odd");
  await answer(card("Admit an operator"), "Reject");
  await answer(card("Approve a node’s commands"), "Reject");
});

test("a card that has just appeared or moved cannot be hit", async () => {
  const { device } = await scriptedNode(gateway, "target");
  await page.getByRole("link", { name: "target" }).waitFor();
  await page.setViewportSize({ width: 360, height: 740 });
  // In the page, since no round trip is sure to be quicker than the hold.
  const clickAtEachChange = () => {
    window.clicks = 0;
    const cards = document.querySelector(".cards");
    window.clicker = new MutationObserver(() => [...cards.querySelectorAll(".primary")].at(-1)?.click() ?? window.clicks++);
    window.clicker.observe(cards, { childList: true });
  };
  await page.evaluate(clickAtEachChange);
  await ask("first", device.id, ["true"]);
  await ask("second", device.id, ["reboot"]);
  const ready = card(RUN).filter({ hasText: "reboot" }).locator(".primary:not([aria-disabled])");
  await ready.waitFor();
  const clicks = await page.evaluate(() => window.clicks);
  await deny("first");
  await page.waitForFunction((before) => window.clicks > before, clicks);
  await ready.waitFor();
  assert.deepEqual(await open(), ["second"]);

  // A press that began before a move does not count, however late it ends.
  await ready.hover();
  await page.mouse.down();
  await page.evaluate(() => (document.querySelector("main").style.paddingTop = "26px"));
  await ready.waitFor({ state: "hidden" });
  await ready.waitFor();
  await page.mouse.up();
  await ready.waitFor();
  assert.deepEqual(await open(), ["second"]);
  await ready.click();
  await until("the answer", async () => !(await open()).length);
  assert.deepEqual(page.faults, []);
});

test("the manual's recipe pushes a request that waits", async (t) => {
  const pushed = [];
  const service = http.createServer(async (request, response) => response.end(String(pushed.push(await json(request)))));
  await new Promise((done) => service.listen(0, "127.0.0.1", done));
  t.after(() => service.close());
  const [home, manual] = [scratch(), fs.readFileSync(new URL("../../docs/reference/console.md", import.meta.url), "utf8")];
  const [, script, settings] = /```sh\n(#![^]*?)```\s+```toml\n([^]*?)```/.exec(manual);
  assert.ok(script.includes("https://ntfy.sh"));
  fs.writeFileSync(`${home}/notify`, script.replace("https://ntfy.sh", `http://127.0.0.1:${service.address().port}`), { mode: 0o700 });
  fs.writeFileSync(`${home}/config.toml`, settings);
  const pushing = await chelaGateway([], { home });
  const { device } = await scriptedNode(pushing, '"shed" $(id)');
  await pushing.operator.request("exec.approval.ask", { nodeId: device.id, systemRunPlan: { argv: ["true"], commandText: "true" } });
  const { title, message } = await until("a push", () => pushed[0]);
  assert.deepEqual([title, message], ["A command waits for approval", '"shed" $(id)']);
});
