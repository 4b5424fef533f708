// What a page takes as given. A block's `given:` mark names some of these, which then happen in order.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import http from "node:http";
import { fileURLToPath } from "node:url";
import { openclaw } from "../interop/lab/openclaw.mjs";
import { scratch, until, withLogOf } from "../interop/lab/processes.mjs";
import { CHELA, TOKEN } from "../interop/lab/settings.mjs";
import { admit, connect } from "../interop/lab/wire.mjs";
import { GATEWAY } from "./reader.mjs";

/** A folder like the one that `make dist` fills, with a tarball of the program under test. */
function packages() {
  const [dist, work] = [scratch(), scratch()];
  const version = execFileSync(CHELA, ["--version"], { encoding: "utf8" }).trim().split(" ")[1];
  const name = `chela-${version}-${process.arch === "arm64" ? "aarch64" : "x86_64"}-unknown-linux-gnu`;
  for (const folder of ["bin", "share"]) fs.mkdirSync(`${work}/${name}/${folder}`, { recursive: true });
  execFileSync("strip", ["-o", `${work}/${name}/bin/chela`, CHELA]);
  execFileSync("tar", ["-I", "gzip -1", "-cf", `${dist}/${name}.tar.gz`, "-C", work, name]);
  execFileSync(fileURLToPath(new URL("../../packaging/write-sums", import.meta.url)), [dist]);
  return dist;
}

/** Makes a machine that has OpenClaw, as the command `openclaw`. */
function withOpenClaw(reader, name, config) {
  const { home, env, argv } = openclaw("cur", config);
  const machine = reader.machine(name, { home, env });
  fs.writeFileSync(`${home}/.local/bin/openclaw`, `#!/bin/sh\nexec "${argv.join('" "')}" "$@"\n`, { mode: 0o755 });
  return machine;
}

export const SCENES = {
  /** The machine `new` has the folder `dist`, and no chela. */
  async packages(reader) {
    fs.symlinkSync(packages(), `${reader.machine("new", { bare: true }).home}/dist`);
  },

  /** `URL` serves the packages. */
  async "package server"(reader) {
    const dist = packages();
    const server = http.createServer((request, response) => fs.createReadStream(dist + request.url).pipe(response));
    await new Promise((done) => server.listen(0, "127.0.0.1", done).unref());
    reader.values.URL = `http://127.0.0.1:${server.address().port}`;
  },

  /** Machines with chela, and nothing that runs. */
  async nothing() {},

  /** chela's gateway runs on the machine `gateway`, where other machines reach it. */
  async gateway(reader) {
    reader.append("gateway", ".config/chela/config.toml", `[gateway]\nbind = "lan"\ntls = true\npublic_url = "wss://${GATEWAY}:18789"\n`);
    await reader.type("gateway", "chela gateway # leave this running");
  },

  /** The same on loopback and without TLS. */
  async "plain gateway"(reader) {
    await reader.type("gateway", "chela gateway # leave this running");
  },

  /** The machine `shed` has an X server with a white screen, since a black one is refused. */
  async desktop(reader) {
    const server = reader.keep("shed", ["Xvfb", "-displayfd", "1", "-wr", "-noreset", "-nolisten", "tcp", "-nolisten", "unix"]);
    const [number] = await until("Xvfb", () => /^\d+$/m.exec(server.log)).catch(withLogOf(server));
    reader.machine("shed").env.DISPLAY = `:${number}`;
  },

  /** The machine `shed` is a connected node of that gateway. */
  async node(reader) {
    await reader.type("gateway", "chela invite --no-qr");
    await reader.type("shed", "chela pair CODE --display-name shed");
    await reader.type("shed", "chela run # leave this running");
  },

  /** The machine `barn` has a copy of the gateway's shared token. */
  async token(reader) {
    reader.append("barn", "token", fs.readFileSync(`${reader.machine("gateway").home}/.local/state/chela/gateway/token`));
  },

  /** A folder `site` on the gateway's machine, and a repository and folders under /srv. */
  async site(reader) {
    reader.append("gateway", "site/index.html", "Hello\n");
    await reader.type("shed", "mkdir /srv/backup /srv/inbox /srv/data && echo 1 >/srv/data/report.csv && git init -q --bare /srv/site.git");
  },

  /** gpg has its passphrase, and does not ask for it. */
  async passphrase(reader) {
    const folder = (reader.env.GNUPGHOME = scratch());
    fs.writeFileSync(`${folder}/gpg.conf`, "batch\npinentry-mode loopback\npassphrase example\n");
  },

  /** The real OpenClaw's gateway runs on the machine `openclaw`, and other machines reach it. */
  async OpenClaw(reader) {
    // Left on, sshVerify would have the gateway dial SSH at each node's address.
    const gateway = { mode: "local", bind: "lan", auth: { mode: "token", token: TOKEN }, nodes: { pairing: { sshVerify: false } } };
    // The token is in its config, so a page must hand it to chela itself.
    delete withOpenClaw(reader, "openclaw", { gateway }).env.OPENCLAW_GATEWAY_TOKEN;
    const child = reader.keep("openclaw", ["openclaw", "gateway"]);
    reader.operator = await until("OpenClaw", () => connect("ws://127.0.0.1:18789"), 300_000, 250).catch(withLogOf(child));
    reader.values.TOKEN = TOKEN;
  },

  /** OpenClaw's own node runs on the machine `shed`, and has been admitted. */
  async "OpenClaw's node"(reader) {
    const { env } = withOpenClaw(reader, "shed");
    const line = "openclaw node run --host 127.0.0.1 --port 18789 --display-name shed";
    const child = reader.keep("shed", ["script", "-qefc", line, "/dev/null"]);
    await admit(reader.operator, "system.run", 240_000).catch(withLogOf(child));
    // From here on it must get in by the token that it was given.
    delete env.OPENCLAW_GATEWAY_TOKEN;
  },
};
