// The real OpenClaw's gateway, node and command line.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { call, freePort, scratch, start, until, withLogOf } from "./processes.mjs";
import { HOME, TOKEN } from "./settings.mjs";
import { connect } from "./wire.mjs";

const NOBODY = 65534;
const QUIET = ["DISABLE_BONJOUR", "NO_RESPAWN", "NO_AUTO_UPDATE", "SKIP_CHANNELS", "SKIP_CRON", "SKIP_GMAIL_WATCHER", "SKIP_CANVAS_HOST"];

/** The `gateway.nodes` that docs/reference/devices.md tells users of `release` to write. The lab allows nothing more. */
function nodesFromManual(release) {
  const manual = fs.readFileSync(new URL("../../../docs/reference/devices.md", import.meta.url), "utf8");
  const { nodes } = JSON.parse(manual.match(/^```json\n(.*?)^```/ms)[1]).gateway;
  if (release === "cur") return nodes;
  const [, olderKey] = manual.match(/take the same list as `gateway\.nodes\.(\w+)`/);
  return { [olderKey]: nodes.commands.allow };
}

/** The `{argv, env, home}` of one release, in a home of its own, with its calls to the outside off. */
export function openclaw(release, config = {}) {
  const home = scratch();
  // The older releases spend minutes compiling their plugins.
  const defaults = { update: { checkOnStart: false }, browser: { enabled: false }, plugins: { enabled: release === "cur" } };
  fs.mkdirSync(`${home}/.openclaw`);
  fs.writeFileSync(`${home}/.openclaw/openclaw.json`, JSON.stringify({ ...defaults, ...config }));
  const env = { HOME: home, DO_NOT_TRACK: "1", NO_COLOR: "1", OPENCLAW_GATEWAY_TOKEN: TOKEN };
  for (const name of QUIET) env[`OPENCLAW_${name}`] = "1";
  return { home, env, argv: [process.execPath, `${HOME}/${release}/node_modules/openclaw/openclaw.mjs`] };
}

/** Starts the real gateway as our manual sets it up. `.operator` is an admin connection, `.cli(...)` its command line. */
export async function stockGateway(release, { gateway = {}, ...config } = {}) {
  const port = await freePort();
  const current = release === "cur";
  // Left on, this would have the gateway dial SSH at each node's address.
  const nodes = { ...nodesFromManual(release), ...(current && { pairing: { sshVerify: false } }) };
  const auth = { mode: "token", token: TOKEN };
  const install = openclaw(release, { gateway: { mode: "local", bind: "loopback", port, auth, nodes, ...gateway }, ...config });
  const url = `${gateway.tls ? "wss" : "ws"}://127.0.0.1:${port}`;
  const child = start([...install.argv, "gateway"], install.env);
  const params = current ? { caps: ["exec-approvals"] } : {};
  const operator = await until("gateway", () => connect(url, { params }), 300_000, 250).catch(withLogOf(child));
  return { ...install, child, port, url, operator, cli: (...args) => call([...install.argv, ...args], install.env) };
}

/** Starts `openclaw node run`, and gives the process. Pass an earlier one's `.install` to start that node again. */
export function stockNode(release, port, config, install = openclaw(release, config)) {
  // As root, 2026.9.6 refuses even allowlisted commands.
  const user = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  if (user.uid) execFileSync("chown", ["-R", `${NOBODY}:${NOBODY}`, install.home]);
  const env = { ...install.env, TMPDIR: install.home, PATH: `${path.dirname(process.execPath)}:/usr/bin:/bin` };
  const argv = [...install.argv, "node", "run", "--host", "127.0.0.1", "--port", String(port)];
  return Object.assign(start(argv, env, { ...user, cwd: install.home }), { install });
}
