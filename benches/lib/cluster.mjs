// Three NATS servers as packaging/cluster sets them up: with TLS, a password, and a sync for each write.
import fs from "node:fs";
import path from "node:path";
import { fileURLToPath } from "node:url";
import * as lab from "../../tests/interop/lab/index.mjs";
import { Gateway } from "./fleet.mjs";

const CONFIGURE = fileURLToPath(new URL("../../packaging/cluster/configure", import.meta.url));
// The benchmarks have a network of their own, so every port is free.
const NATS_PORTS = [4221, 4222, 4223];
const GATEWAY_PORTS = [18791, 18792, 18793, 18794];
const BALANCER_PORT = 18789;

const onLoopback = (ports) => ports.map((port) => `127.0.0.1:${port}`).join();

export class Cluster {
  folder = lab.scratch();
  servers = [];
  gateways = [];

  /** Starts the NATS servers and three gateways. */
  async start({ tls = false } = {}) {
    if (!process.env.NATS_SERVER) throw new Error("NATS_SERVER is not set; start this file with benches/run");
    const addresses = { "--nats": NATS_PORTS, "--gateways": GATEWAY_PORTS, "--balancer": [BALANCER_PORT] };
    const { code, stderr } = await lab.call([CONFIGURE, this.folder, ...Object.entries(addresses).flatMap(([flag, ports]) => [flag, onLoopback(ports)])]);
    if (code !== 0) throw new Error(stderr);
    this.tls = tls;
    this.servers = NATS_PORTS.map((_, index) => {
      const cwd = `${this.folder}/nats-${index + 1}`;
      return { child: lab.start([process.env.NATS_SERVER, "-c", "nats.conf"], {}, { cwd }), store: `${cwd}/store` };
    });
    const hasLeader = () => this.servers.some(({ child }) => /metadata leader/.test(child.log));
    await lab.until("leader among the NATS servers", hasLeader).catch(lab.withLogOf(this.servers[0].child));
    while (this.gateways.length < 3) await this.addGateway();
    return this;
  }

  /** Its home has only what it needs to reach NATS. Clients dial it with no load balancer between. */
  async addGateway() {
    const [port, home] = [GATEWAY_PORTS[this.gateways.length], lab.scratch()];
    fs.cpSync(`${this.folder}/gateway-${this.gateways.length + 1}`, home, { recursive: true });
    const natsKeys = fs.readFileSync(`${home}/config.toml`, "utf8").match(/^nats.*\n/gm);
    fs.writeFileSync(`${home}/config.toml`, `[gateway]\n${natsKeys.join("")}`);
    const gateway = new Gateway({ port, home, tls: this.tls });
    this.gateways.push(gateway);
    return gateway.start();
  }

  removeGateway() {
    return this.gateways.pop().child.stop("SIGTERM");
  }

  /** The files of the NATS server that has the most, with its replication log. */
  storedBytes() {
    // NATS may remove a file at any moment.
    const size = (file) => fs.statSync(path.join(file.parentPath, file.name), { throwIfNoEntry: false })?.size ?? 0;
    const files = (store) => fs.readdirSync(store, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
    return Math.max(...this.servers.map(({ store }) => files(store).reduce((bytes, file) => bytes + size(file), 0)));
  }

  /** Shows the gateways' last warnings, which may explain a slow step or a failure. */
  stop() {
    for (const [index, { child }] of this.gateways.entries()) {
      for (const line of child.log.match(/^.*\b(warn|warning|error)\b.*$/gim)?.slice(-5) ?? []) console.error(`gateway ${index + 1}: ${line}`);
    }
    return Promise.all([...this.gateways, ...this.servers].map(({ child }) => child.stop()));
  }
}
