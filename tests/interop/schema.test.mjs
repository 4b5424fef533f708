// Frames that chela's gateway, node and command line really send, held against chela's schema and OpenClaw's.
import assert from "node:assert/strict";
import fs from "node:fs";
import { before, test } from "node:test";
import * as lab from "./lab/index.mjs";

const Ajv = lab.sdk("ajv");
const THEIRS = JSON.parse(fs.readFileSync(`${lab.HOME}/sdk/node_modules/@openclaw/gateway-protocol/protocol.schema.json`));

// OpenClaw's schema does not say which definition belongs to which name. Most follow from the name.
const pascal = (name) => name.split(/[.-]/).map((word) => word[0].toUpperCase() + word.slice(1)).join("");
const THEIR_NAMES = {
  ConnectResult: "HelloOk",
  ExecApprovalsNodeGetResult: "ExecApprovalsNodeSnapshot",
  ExecApprovalsNodeSetResult: "ExecApprovalsNodeSnapshot",
  // OpenClaw's own gateway answers `exec.finished` with `{ok}` alone, which its NodeEventResult refuses.
  NodeEventResult: "none",
};
const theirName = (name, suffix) => THEIR_NAMES[pascal(name) + suffix] ?? pascal(name) + suffix;

const LISTINGS = ["system-presence", "node.list", "device.pair.list", "node.pair.list"];

let ours;
/** Each is `{frame, request}`, with the request that a response answers. */
const recorded = [];

/** Gives a function that lists why `value` does not fit the part of `schema` at `path`. */
function validator(schema, options) {
  const ajv = new Ajv({ allErrors: true, ...options }).addSchema(schema, "root");
  return (path, value) => (ajv.validate({ $ref: `root${path}` }, value) ? [] : [`${path}: ${JSON.stringify(ajv.errors.slice(0, 3))} in ${JSON.stringify(value)}`]);
}
const ourValidator = () => validator(ours, { strictTypes: false, allowUnionTypes: true, keywords: ["protocol", "methods", "events", "commands", "discriminator"] });

async function recordARound() {
  const host = lab.chela({ home: homeWith("[gateway]\ntick_interval_ms = 2000\n") });
  const gateway = host.start("gateway", "--port", "0", "--no-auto-approve-local", "--allow-commands", "mcp.tools.call.v1");
  const [, address] = await lab.until("gateway", () => /listening on (\S+)\n/.exec(gateway.log)).catch(lab.withLogOf(gateway));
  const requests = new Map();
  const port = await lab.relay(address, (link, _, frame) => {
    if (frame.type === "req") requests.set(`${link}/${frame.id}`, frame);
    recorded.push({ frame, request: frame.type === "res" ? requests.get(`${link}/${frame.id}`) : undefined });
  });
  const url = `ws://127.0.0.1:${port}`;
  const operator = lab.chela({ env: { CHELA_URL: url } });
  const run = async (code, ...args) => {
    const ran = await operator.cli(...args);
    assert.equal(ran.code, code, `chela ${args.join(" ")}\n${ran.stderr}`);
    return ran.stdout;
  };
  const call = async (method, params = {}) => JSON.parse(await run(0, "call", method, JSON.stringify(params)));
  const waiting = (kind) => lab.until(kind, async () => JSON.parse(await run(0, "pending", "--json")).find((request) => request.kind === kind));
  const watch = operator.start("watch", "--all");
  await lab.until("watch", () => watch.log.includes("Watching"));
  const wholeLists = operator.start("watch", "--json", "presence");
  await lab.until("watch", () => wholeLists.log.includes("Watching"));

  const stranger = lab.chelaNode(url);
  const refused = await waiting("device");
  await stranger.stop();
  await run(0, "reject", refused.requestId);

  const location = "[location]\nlat = 48.2\nlon = 16.4\n";
  const folder = lab.scratch();
  const files = `[files]\nwrite = ["${folder}"]\n`;
  const home = homeWith(`${location}${files}[mcp.all]\ncommand = "node"\nargs = ["${lab.MCP_SERVER}"]\n`);
  fs.mkdirSync(`${home}/skills/greet`, { recursive: true });
  fs.writeFileSync(`${home}/skills/greet/SKILL.md`, "---\nname: greet\ndescription: Greets.\n---\n");
  const node = lab.chelaNode(url, ["--display-name", "shed", "--enable", "camera,screen,location"], { home });
  const { requestId, deviceId: nodeId } = await waiting("device").catch(lab.withLogOf(node));
  await run(0, "approve", requestId, "--yes");
  await run(3, "exec", "shed", "--yes", "--", "sh", "-c", "echo out; echo err >&2; exit 3");
  await run(0, "exec", "shed", "--yes", "--json", "--", "echo", "as text");
  await run(0, "jobs");
  await run(0, "locate", "shed");
  await run(1, "snap", "shed", "-o", lab.scratch());

  const sleeper = operator.start("exec", "shed", "--", "sh", "-c", "echo started >&2; sleep 600");
  const { id } = await waiting("exec");
  await call("exec.approval.get", { id });
  await run(0, "approve", id, "--yes");
  await lab.until("output", () => /^started/m.test(sleeper.log));
  await sleeper.stop("SIGINT");
  await call("exec.approval.request", { id: "plain", command: "ls", twoPhase: true });
  await call("exec.approval.withdraw", { id: "plain" });
  await call("exec.approval.waitDecision", { id: "plain" });

  for (const method of ["health", "status"]) await call(method);
  for (const method of LISTINGS) for (const params of [{}, { limit: 1 }]) await call(method, params);
  await call("system.echo", { text: "hello" });
  await lab.until("tools", async () => (await call("node.describe", { nodeId })).nodePluginTools);
  const echo = { server: "all", tool: "echo", arguments: { message: "hi" } };
  await call("node.invoke", { nodeId, command: "mcp.tools.call.v1", params: echo, idempotencyKey: "echo" });
  await call("node.rename", { nodeId, displayName: "shed" });
  await call("node.invoke", { nodeId, command: "system.which", params: { bins: ["sh"] }, idempotencyKey: "which" });
  const { hash, file } = await call("exec.approvals.node.get", { nodeId });
  await call("exec.approvals.node.set", { nodeId, baseHash: hash, file });
  const write = { path: `${folder}/a`, contentBase64: "YQ==" };
  const uses = [["file.write", { ...write, preflightOnly: true }], ["file.write", write], ["file.fetch", write], ["file.stat", write]];
  for (const [command, params] of [...uses, ["dir.list", write], ["dir.list", { path: folder }], ["dir.fetch", { path: folder }]]) {
    await call("node.invoke", { nodeId, command, params, idempotencyKey: crypto.randomUUID() });
  }
  await call("fs.listDir", { nodeId });
  await run(0, "history", "shed");
  await run(1, "call", "node.pair.list", "--scopes", "read");
  await call("device.pair.setupCode");
  const invitation = JSON.parse(await run(0, "invite", "--uses", "2", "--label", "role=web", "--json"));
  await run(0, "invite", "revoke", invitation.id);
  await run(0, "label", "shed", "site=garden");
  await run(0, "operators");
  await run(0, "rotate", "shed");
  await run(0, "revoke", "shed");
  await node.stop();
  await run(0, "revoke", "shed", "--remove");
  await lab.until("timers", () => ["tick", "health"].every((name) => recorded.some(({ frame }) => frame.event === name)));
  await gateway.stop("SIGTERM");
  await lab.until("shutdown", () => watch.log.includes("shutdown"));
  await watch.stop();
  await wholeLists.stop();
}

function homeWith(config) {
  const home = lab.scratch();
  fs.writeFileSync(`${home}/config.toml`, config, { mode: 0o600 });
  return home;
}

before(async () => {
  ours = JSON.parse((await lab.chela().cli("schema", "json")).stdout);
  await recordARound();
});

test("the round covers the tables", () => {
  const answered = new Set(recorded.filter(({ frame }) => frame.ok).map(({ request }) => request.method));
  const sent = new Set(recorded.map(({ frame }) => frame.event));
  assert.deepEqual(Object.keys(ours.methods).filter((name) => !answered.has(name)), ["node.pair.reject", "node.pair.remove", "skills.bins"]);
  assert.deepEqual(Object.keys(ours.events).filter((name) => !sent.has(name)), []);
  const declared = recorded.flatMap(({ frame }) => (frame.method === "connect" && frame.params.commands) || []);
  assert.ok(declared.includes("camera.snap"));
  assert.deepEqual([...new Set(declared)].filter((name) => !ours.commands[name]), []);
});

test("every frame, result and command fits chela's schema", () => {
  const faults = ourValidator();
  const found = recorded.flatMap(({ frame, request }) => {
    const all = faults("#", frame);
    if (frame.ok) all.push(...faults(`#/methods/${request.method}/result`, frame.payload));
    if (frame.ok && request.method === "node.invoke") {
      const { command, params } = request.params;
      const result = frame.payload.payload ?? JSON.parse(frame.payload.payloadJSON);
      all.push(...faults(`#/commands/${command}/params`, params), ...faults(`#/commands/${command}/result`, result));
    }
    return all;
  });
  assert.deepEqual(found, []);
});

test("chela's schema refuses what the gateway refuses, and lets later additions pass", () => {
  const faults = ourValidator();
  const fits = (frame) => faults("#", frame).length === 0;
  const echo = { type: "req", id: "1", method: "system.echo" };
  assert.ok(fits({ ...echo, params: { text: "a" } }));
  for (const params of [undefined, {}, { text: 1 }, { text: "a", extra: true }]) assert.ok(!fits({ ...echo, params }), JSON.stringify(params));
  assert.ok(!fits({ type: "res", id: "1" }) && !fits({ type: "event", event: "tick", payload: {} }) && !fits({ id: "1", ok: true }));
  assert.ok(fits({ type: "event", event: "later", payload: 1 }) && fits({ type: "event", event: "tick", payload: { ts: 1, later: 1 } }));
});

test("every frame, and each body that OpenClaw's schema defines, fits that schema", () => {
  const faults = validator(THEIRS, { strict: false, logger: false });
  const checked = new Set();
  const found = recorded.flatMap(({ frame, request }) => {
    const [name, body] = {
      req: () => [theirName(frame.method, "Params"), frame.params],
      res: () => [frame.ok && theirName(request.method, "Result"), frame.payload],
      event: () => [theirName(frame.event, "Event"), frame.payload],
    }[frame.type]();
    // Only chela's own gateway is asked for pages.
    const { method, params } = request ?? frame;
    const isPaged = LISTINGS.includes(method) && params?.limit;
    if (isPaged || !THEIRS.definitions[name]) return faults("#", frame);
    checked.add(name);
    if (frame.event === "node.invoke.request") {
      // Only chela's own nodes are sent this.
      const { origin, ...shared } = body;
      assert.ok(origin.operator);
      return [...faults("#", frame), ...faults(`#/definitions/${name}`, shared)];
    }
    return [...faults("#", frame), ...faults(`#/definitions/${name}`, body)];
  });
  assert.deepEqual([...new Map(found.map((fault) => [fault.split(" in ")[0], fault])).values()], []);
  for (const name of ["ConnectParams", "HelloOk", "NodeInvokeParams", "NodeInvokeRequestEvent", "NodeInvokeResultParams", "ExecApprovalRequestParams", "DevicePairRequestedEvent"]) {
    assert.ok(checked.has(name), `no ${name} was checked`);
  }
});
