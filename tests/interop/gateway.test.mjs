// The real OpenClaw node, command line and reference client, against chela's gateway.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import crypto from "node:crypto";
import fs from "node:fs";
import { after, before, describe, test } from "node:test";
import * as lab from "./lab/index.mjs";

let gateway;
const clean = [];

before(async () => {
  gateway = await lab.chelaGateway(["--allow-commands", "screen.record"]);
});
after(() => clean.forEach((step) => step()));

/** Runs a command of the real CLI, and reads its JSON. */
async function stockCli(...args) {
  stockCli.install ??= lab.openclaw("cur", { gateway: { mode: "local", port: gateway.port, auth: { mode: "token", token: lab.TOKEN } } });
  const { code, stdout, stderr } = await lab.call([...stockCli.install.argv, ...args, "--json"], stockCli.install.env);
  assert.equal(code, 0, `openclaw ${args.join(" ")}\n${stdout}\n${stderr}`);
  return JSON.parse(stdout);
}

for (const release of lab.RELEASES) {
  describe(`the ${release} node`, () => {
    let node, nodeId;

    before(async () => {
      node = lab.stockNode(release, gateway.port);
      nodeId = (await lab.admit(gateway.operator, "system.run", 240_000).catch(lab.withLogOf(node))).nodeId;
    });
    after(async () => {
      node.stop();
      await gateway.operator.request("device.pair.remove", { deviceId: nodeId });
    });

    async function setPolicy(defaults) {
      const { hash } = await gateway.operator.request("exec.approvals.node.get", { nodeId });
      await gateway.operator.request("exec.approvals.node.set", { nodeId, baseHash: hash, file: { version: 1, defaults } });
    }

    test("pairs and runs a command", async () => {
      await setPolicy({ security: "full", ask: "off" });
      const result = await gateway.operator.invoke(nodeId, "system.run", { command: ["/bin/echo", "from", release] });
      assert.deepEqual([result.stdout, result.exitCode], [`from ${release}\n`, 0]);
    });

    test("honours an approval that the gateway rebuilt, once", { skip: release === "old" && "it has no system.run.prepare" }, async () => {
      const { operator } = gateway;
      await setPolicy({ security: "allowlist", ask: "on-miss" });
      const asked = { command: ["/usr/bin/basename", "/a/approved"], cwd: "/usr" };
      await assert.rejects(operator.invoke(nodeId, "system.run", asked), /approval required/);

      const { plan } = await operator.invoke(nodeId, "system.run.prepare", asked);
      const { id } = await operator.request("exec.approval.request", { host: "node", nodeId, systemRunPlan: plan, twoPhase: true });
      await operator.request("exec.approval.resolve", { id, decision: "allow-once" });
      const approved = { command: plan.argv, approved: true, approvalDecision: "allow-once", runId: id };
      assert.equal((await operator.invoke(nodeId, "system.run", approved)).stdout, "approved\n");
      await assert.rejects(operator.invoke(nodeId, "system.run", approved), /has been used/);
    });
  });
}

test("openclaw devices and openclaw nodes pair, use and revoke a node", async () => {
  const device = lab.identity();
  const fix = { lat: 48.2, lon: 16.37, accuracyMeters: 5, timestamp: "2026-01-01T00:00:00Z" };
  // Large enough to come without payloadJSON.
  const video = crypto.randomBytes(2_000_000);
  const results = { "location.get": fix, "screen.record": { format: "mp4", base64: video.toString("base64") } };
  const dial = () =>
    lab.connect(gateway.url, {
      role: "node",
      device,
      headers: { "x-forwarded-for": "192.0.2.7" },
      params: { caps: ["location", "screen"], commands: Object.keys(results) },
      onEvent({ event, payload }, peer) {
        if (event !== "node.invoke.request") return;
        peer.request("node.invoke.result", { id: payload.id, nodeId: device.id, ok: true, payloadJSON: JSON.stringify(results[payload.command]) });
      },
    });

  const { requestId } = (await dial().then(assert.fail, (refusal) => refusal.error)).details;
  assert.deepEqual((await stockCli("devices", "list")).pending.map((request) => request.requestId), [requestId]);
  await stockCli("devices", "approve", requestId);
  const node = await dial();
  const [waiting] = await stockCli("nodes", "pending");
  await stockCli("nodes", "approve", waiting.requestId);
  const row = (await stockCli("nodes", "status")).nodes.find(({ nodeId }) => nodeId === device.id);
  assert.deepEqual([row.connected, row.commands], [true, Object.keys(results)]);

  assert.deepEqual(await stockCli("nodes", "location", "get", "--node", device.id), fix);
  const out = `${lab.scratch()}/screen.mp4`;
  await stockCli("nodes", "screen", "record", "--node", device.id, "--out", out);
  assert.ok(fs.readFileSync(out).equals(video));

  await stockCli("devices", "revoke", "--device", device.id, "--role", "node");
  assert.deepEqual(await lab.until("close", () => node.closed), { code: 1008, reason: "device token revoked" });
});

test("the reference client gets in with a token, and then with its device token alone", async () => {
  const { GatewayClient } = await import(lab.sdk.resolve("@openclaw/gateway-client"));
  const { id, publicKey, privateKey } = lab.identity();
  let saved;
  const open = (options) =>
    new Promise((resolve, reject) => {
      const client = new GatewayClient({
        url: gateway.url,
        scopes: ["operator.read"],
        deviceIdentity: { deviceId: id, publicKeyPem: "public", privateKeyPem: "private" },
        hostDeps: {
          signDevicePayload: (_, text) => crypto.sign(null, Buffer.from(text), privateKey).toString("base64url"),
          publicKeyRawBase64UrlFromPem: () => publicKey,
          storeDeviceAuthToken: ({ token, scopes }) => void (saved = { token, scopes }),
          loadDeviceAuthToken: () => saved ?? null,
        },
        onHelloOk: () => resolve(client),
        onConnectError: reject,
        ...options,
      });
      clean.push(() => client.stop());
      client.start();
    });

  const first = await open({ token: lab.TOKEN });
  assert.match((await first.request("status", {})).version, /^chela\//);
  await assert.rejects(first.request("device.pair.list", {}), /missing scope: operator.pairing/);

  const presence = Promise.withResolvers();
  const second = await open({ onEvent: ({ event, payload }) => event === "presence" && presence.resolve(payload.presence) });
  assert.deepEqual(await second.request("system.echo", { text: "hi" }), { ok: true, text: "hi" });
  assert.equal((await presence.promise).filter((row) => row.deviceId === id).length, 1);
});

// Only here is there a network of our own to put addresses on.
describe("beyond loopback", { skip: process.getuid() !== 0 && "only root can add addresses to the lab's network" }, () => {
  const [LAN, TAILNET] = ["192.0.2.10", "100.64.0.10"];
  const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  const ip = (verb) => [LAN, TAILNET].forEach((address) => execFileSync("ip", ["address", verb, `${address}/32`, "dev", "lo"], { env }));
  const invite = async ({ operator }) => JSON.parse(Buffer.from((await operator.request("device.pair.setupCode")).setupCode, "base64url"));
  before(() => ip("add"));
  after(() => ip("del"));

  test("a gateway on one address still has a local operator, and its code names that address", async () => {
    const bound = await lab.chelaGateway(["--bind", LAN, "--tls"]);
    const { url, bootstrapToken, tlsFingerprint } = await invite(bound);
    assert.equal(url, `wss://${LAN}:${bound.port}`);
    await assert.rejects(lab.connect(url), /pairing required/);
    const node = await lab.connect(url, { role: "node", auth: { bootstrapToken } });
    assert.equal(node.stream.getPeerCertificate().fingerprint256.replaceAll(":", "").toLowerCase(), tlsFingerprint);
    assert.match(node.stream.getEphemeralKeyInfo().name, /^(X25519|prime256v1)$/);
    assert.equal((await bound.cli("nodes")).code, 0);
  });

  test("on every address, the host's own tailnet address is local and its LAN address is not", async () => {
    const open = await lab.chelaGateway(["--bind", "lan", "--allow-plaintext"]);
    const [lan, tailnet] = [LAN, TAILNET].map((address) => `ws://${address}:${open.port}`);
    assert.deepEqual((await invite(open)).urls, [lan, tailnet]);
    await lab.connect(tailnet);
    await assert.rejects(lab.connect(lan), /pairing required/);
  });
});
