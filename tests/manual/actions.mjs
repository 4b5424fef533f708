// What a reader does with a block that is not typed. A block's `by:` mark names one of these.
import assert from "node:assert/strict";
import fs from "node:fs";
import { scratch, until, withLogOf } from "../interop/lab/processes.mjs";
import { tool } from "./pages.mjs";

const CONFIG = ".config/chela";

export const ACTIONS = {
  /** Puts the text into config.toml, whose top-level keys must stand before its tables, and has chela read it. */
  async "config.toml"(reader, name, text) {
    reader.append(name, `${CONFIG}/config.toml`, "");
    const file = `${reader.machine(name).home}/${CONFIG}/config.toml`;
    const halves = (toml) => {
      const firstTable = toml.search(/^\[|$(?![^])/m);
      return [toml.slice(0, firstTable), toml.slice(firstTable)];
    };
    const [[oldKeys, oldTables], [keys, tables]] = [halves(fs.readFileSync(file, "utf8")), halves(reader.fill(text))];
    fs.writeFileSync(file, [oldKeys, keys, oldTables, tables].join("\n"));
    return reader.type(name, "chela policy show");
  },

  async "policy.toml"(reader, name, text) {
    reader.append(name, `${CONFIG}/policy.toml`, `\n${reader.fill(text)}`);
    return reader.type(name, "chela policy show");
  },

  /** Starts nginx with the text as its site, under a certificate that every machine trusts. */
  async nginx(reader, name, text) {
    const folder = scratch();
    const names = "-subj /CN=gw.example.com -addext subjectAltName=DNS:gw.example.com -addext basicConstraints=CA:FALSE";
    await reader.type(name, `openssl req -x509 -newkey rsa:2048 -nodes ${names} -keyout ${folder}/privkey.pem -out ${folder}/fullchain.pem`);
    reader.env.SSL_CERT_FILE = `${folder}/fullchain.pem`;
    const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`).join(" ");
    const site = text.replaceAll("/etc/ssl/gateway", folder);
    fs.writeFileSync(`${folder}/conf`, `daemon off; master_process off; pid pid; events {} http { access_log access; ${temporary} ${site} }`);
    const nginx = reader.keep(name, ["nginx", "-p", folder, "-c", "conf", "-e", "stderr"]);
    await until("nginx", () => fs.existsSync(`${folder}/pid`)).catch(withLogOf(nginx));
    return nginx.log;
  },

  /** Writes the files and runs the commands of user data. With no systemd here, it then starts the node itself. */
  async "cloud-init"(reader, name, text) {
    reader.machine(name, { bare: true, env: { CHELA_DISPLAY_NAME: name } });
    const run = scratch();
    const { write_files, runcmd } = tool("yaml").parse(reader.fill(text).replaceAll("/run/", `${run}/`));
    for (const { path, content, permissions } of write_files) fs.writeFileSync(path, content, { mode: parseInt(permissions, 8) });
    for (const line of runcmd) await reader.type(name, line);
    return reader.type(name, "chela run # leave this running");
  },

  /** Starts the server of an MCP config, and asks it for a command that needs an approval. */
  async assistant(reader, name, text) {
    const { command, args } = JSON.parse(text).mcpServers.chela;
    const server = reader.keep(name, [command, ...args]);
    const send = (message) => server.stdin.write(`${JSON.stringify({ jsonrpc: "2.0", ...message })}\n`);
    send({ id: 1, method: "initialize", params: { protocolVersion: "2025-06-18", capabilities: {}, clientInfo: { name: "reader", version: "1" } } });
    await until("the server's greeting", () => server.log.includes("serverInfo")).catch(withLogOf(server));
    send({ method: "notifications/initialized" });
    send({ id: 2, method: "tools/call", params: { name: "exec", arguments: { node: "shed", argv: ["df", "-h"] } } });
    await until("a request for approval", () => /approv/.test(server.log.split("serverInfo")[1].replace(/.*\n/, ""))).catch(withLogOf(server));
    assert.doesNotMatch(server.log, /"isError":true/);
    return server.log;
  },
};
