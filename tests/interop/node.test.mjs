// chela's node under the real gateway: pairing, staying connected, and taking over from the stock node.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import fs from "node:fs";
import { after, before, describe, test } from "node:test";
import * as lab from "./lab/index.mjs";

const NO_SECRET = { OPENCLAW_GATEWAY_TOKEN: undefined };
const json = async (install, ...args) => JSON.parse((await install.cli(...args, "--json")).stdout);
const stateOf = (install, state) => lab.until(`state ${state}`, () => json(install, "status").then((status) => status.state === state && status), 120_000);
const stop = (child) => new Promise((done) => child.once("close", done).stop("SIGTERM"));

const serving = (operator, id) =>
  lab.until("a serving node", async () => {
    await lab.approveAll(operator);
    return (await operator.invoke(id, "system.which", { bins: ["sh"] })).bins.sh;
  }, 120_000, 250);

function digestOfTree(folder) {
  const hash = crypto.createHash("sha256");
  for (const name of fs.readdirSync(folder, { recursive: true }).sort()) {
    hash.update(name);
    if (fs.lstatSync(`${folder}/${name}`).isFile()) hash.update(fs.readFileSync(`${folder}/${name}`));
  }
  return hash.digest("hex");
}

for (const release of lab.RELEASES) {
  describe(`the node under ${release}`, () => {
    const current = release === "cur";
    let gateway, operator;
    before(async () => {
      gateway = await lab.stockGateway(release, { gateway: { trustedProxies: ["127.0.0.1"] } });
      operator = gateway.operator;
    });
    after(() => gateway.child.stop());

    test("is refused, approved, runs a command, and returns on its device token alone", async () => {
      // The header makes the gateway take the node for a remote one, which it does not admit silently.
      const remote = ["--exec", "full", "--header", "X-Forwarded-For: 192.0.2.7"];
      const node = lab.chelaNode(gateway.url, remote);
      const { requestId, deviceId } = await stateOf(node.install, "awaiting-approval");
      assert.match(node.log, new RegExp(`openclaw devices approve ${requestId}`));
      await operator.request("device.pair.approve", { requestId });
      await serving(operator, deviceId);
      const once = { idempotencyKey: crypto.randomUUID() };
      const run = () => operator.invoke(deviceId, "system.run", { command: ["date", "+%N"] }, once);
      const first = await run();
      assert.match(first.stdout, /^\d{9}\n$/);
      assert.equal((await run()).stdout, first.stdout, "a repeated key ran again");

      await stop(node);
      const again = lab.chelaNode(gateway.url, remote, { home: node.install.home, env: NO_SECRET });
      assert.equal((await stateOf(again.install, "connected")).protocol, current ? 4 : 3);
      await serving(operator, deviceId);
      await stop(again);

      await operator.request("device.token.rotate", { deviceId, role: "node" });
      const stranded = lab.chelaNode(gateway.url, remote, { home: node.install.home, env: NO_SECRET });
      assert.match((await stateOf(stranded.install, "rejected")).cause, /rotated or revoked/);
      await stop(stranded);
      const rescued = lab.chelaNode(gateway.url, remote, { home: node.install.home });
      await stateOf(rescued.install, "connected");
      await stop(rescued);
    });

    for (const field of current ? ["setupCode", "joinUrl"] : []) {
      test(`pairs with OpenClaw's ${field} in one step`, async () => {
        const params = { bootstrapProfile: "node", includeQr: false, publicUrl: gateway.url, ...(field === "joinUrl" && { joinUrl: true }) };
        const invitation = await operator.request("device.pair.setupCode", params);
        const install = lab.chela({ env: NO_SECRET });
        const paired = await install.cli("pair", invitation[field], "--exec", "full", "--json");
        assert.equal(paired.code, 0, paired.stderr);
        const node = install.start("run");
        await stateOf(install, "connected");
        const result = await operator.invoke(JSON.parse(paired.stdout).deviceId, "system.run", { command: ["echo", "in"] });
        assert.equal(result.stdout, "in\n");
        assert.match((await lab.chela({ env: NO_SECRET }).cli("pair", invitation[field])).stderr, /already used/);
        await stop(node);
      });
    }

    test("takes over from the stock node with the same id and no new device approval", async () => {
      const stock = lab.stockNode(release, gateway.port);
      const { nodeId } = await lab.admit(operator, "system.run", 240_000).catch(lab.withLogOf(stock));
      const { hash } = await operator.request("exec.approvals.node.get", { nodeId });
      const file = { version: 1, agents: { "*": { allowlist: [{ pattern: "/usr/bin/uname" }] } } };
      await operator.request("exec.approvals.node.set", { nodeId, baseHash: hash, file });
      // Killed, so that the newest rows are still in SQLite's write-ahead log.
      await new Promise((done) => stock.once("close", done).stop());

      const source = `${stock.install.home}/.openclaw`;
      const untouched = digestOfTree(source);
      const install = lab.chela({ env: NO_SECRET });
      const imported = await install.cli("identity", "import", "--from", source, "--json");
      assert.equal(imported.code, 0, imported.stderr);
      assert.partialDeepStrictEqual(JSON.parse(imported.stdout), { deviceId: nodeId, token: true, execApprovals: true, gateway: gateway.url });
      assert.equal(digestOfTree(source), untouched);
      assert.equal((await install.cli("doctor")).code, 0);

      const node = install.start("run");
      assert.equal((await stateOf(install, "connected")).deviceId, nodeId);
      assert.deepEqual((await operator.request("device.pair.list")).pending, []);
      assert.equal((await operator.invoke(nodeId, "system.run", { command: ["/usr/bin/uname"] })).stdout, "Linux\n");
      await stop(node);
    });
  });
}

// These need the lab's own network and root within it, and no OpenClaw.
describe("the node's machine", () => {
  test("plain ws to a public address needs the opt-in", async () => {
    const address = "203.0.113.5";
    assert.equal((await lab.call(["ip", "address", "add", `${address}/32`, "dev", "lo"])).code, 0);
    const seen = [];
    const server = new lab.WebSocketServer({ host: address, port: 0 }).on("connection", (socket) => seen.push(socket));
    await new Promise((done) => server.on("listening", done));
    const url = `ws://${address}:${server.address().port}`;

    const careful = lab.chelaNode(url);
    assert.match((await stateOf(careful.install, "blocked")).nextStep, /--allow-plaintext/);
    assert.equal(seen.length, 0);
    const daring = lab.chelaNode(url, ["--allow-plaintext"]);
    await lab.until("a connection", () => seen.length);
    await Promise.all([careful, daring].map(stop));
    server.close();
  });

  test("a full disk harms neither the identity nor the link, and nothing runs unrecorded", async () => {
    const gateway = await lab.chelaGateway();
    const install = lab.chela();
    const script = `mount -t tmpfs -o size=256k none "$HOME" && "$0" identity && { cat /dev/zero > "$HOME/filler"; exec "$0" run --url "$1" --exec full; }`;
    const node = lab.start(["unshare", "--mount", "sh", "-c", script, ...install.argv, gateway.url], install.env);
    const { nodeId } = await lab.admit(gateway.operator, "system.run").catch(lab.withLogOf(node));
    assert.match(node.log, new RegExp(`device id +${nodeId}`));
    await lab.until("the warning", () => /kept in memory only.*free some disk space/.test(node.log));
    const run = () => gateway.operator.invoke(nodeId, "system.run", { command: ["echo", "ran"] });
    await assert.rejects(run(), /free some disk space/);

    fs.rmSync(`/proc/${node.pid}/root${install.home}/filler`);
    assert.equal((await run()).stdout, "ran\n");
    await Promise.all([node, gateway.child].map(stop));
  });
});
