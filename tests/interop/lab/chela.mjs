// chela's own gateway, node and command line.
import { call, freePort, scratch, start, until, withLogOf } from "./processes.mjs";
import { CHELA, TOKEN } from "./settings.mjs";
import { connect } from "./wire.mjs";

/**
 * chela in one home, with the lab's token. `.cli(...args)` runs a command to its end, and `.start(...args)` leaves one running.
 * Set a variable of `env` to undefined to take it away.
 */
export function chela({ home = scratch(), env: more } = {}) {
  const env = { HOME: home, CHELA_HOME: home, OPENCLAW_GATEWAY_TOKEN: TOKEN, ...more };
  return {
    home,
    env,
    argv: [CHELA],
    cli: (...args) => call([CHELA, ...args], env),
    start: (...args) => start([CHELA, ...args], env),
  };
}

/** Starts `chela gateway ARGS`, in the shape that `stockGateway` gives. Pass an earlier one's `{home, port}` to restart it. */
export async function chelaGateway(args = [], { port, ...options } = {}) {
  port ??= await freePort();
  const install = chela(options);
  const url = `${args.includes("--tls") ? "wss" : "ws"}://127.0.0.1:${port}`;
  const child = install.start("gateway", "--port", String(port), ...args);
  const params = { caps: ["exec-approvals"] };
  const operator = await until("gateway", () => connect(url, { params })).catch(withLogOf(child));
  return { ...install, child, port, url, operator };
}

/** Starts `chela run --url URL ARGS`, and gives the process. Its `.install` is what `chela` gives. */
export function chelaNode(url, args = [], options = {}) {
  const install = chela(options);
  return Object.assign(install.start("run", "--url", url, ...args), { install });
}
