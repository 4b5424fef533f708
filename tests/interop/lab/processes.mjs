// Scratch folders and child processes, none of which outlive the test file.
import { execFile, spawn } from "node:child_process";
import fs from "node:fs";
import net from "node:net";
import os from "node:os";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

export { sleep };

const MAX_LOG_CHARS = 1e6;
const children = new Set();

export const scratchRoot = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), "lab-")));
// The stock node runs as another user, who must reach its own folder in here.
fs.chmodSync(scratchRoot, 0o755);
export const scratch = () => fs.mkdtempSync(`${scratchRoot}/`);

process.on("exit", () => {
  for (const child of children) child.stop();
  if (!process.env.LAB_KEEP) fs.rmSync(scratchRoot, { recursive: true, force: true, maxRetries: 5 });
});
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/**
 * Starts a program in its own process group, with PATH and `env` alone.
 * `.log` collects its output, `.stop(signal)` signals the group, and `.ended` resolves when it exits.
 */
export function start([program, ...args], env = {}, options = {}) {
  const child = spawn(program, args, {
    env: { PATH: process.env.PATH, ...env },
    detached: true,
    stdio: ["ignore", "pipe", "pipe"],
    ...options,
  });
  child.log = "";
  const collect = (text) => (child.log = (child.log + text).slice(-MAX_LOG_CHARS));
  for (const stream of [child.stdout, child.stderr]) stream?.setEncoding("utf8").on("data", collect);
  child.on("error", (error) => collect(error.message));
  child.on("close", () => children.delete(child));
  child.ended = new Promise((done) => child.on("exit", done).on("error", done));
  child.stop = (signal = "SIGKILL") => {
    try {
      if (children.has(child)) process.kill(-child.pid, signal);
    } catch {
      // It has already gone.
    }
    return child.ended;
  };
  children.add(child);
  return child;
}

/** Runs a program to its end, and gives `{code, stdout, stderr}`. */
export function call([program, ...args], env = {}, timeout = 120_000) {
  const options = { env: { PATH: process.env.PATH, ...env }, timeout, maxBuffer: 1e8 };
  return new Promise((done) => {
    const finish = (error, stdout, stderr) => done({ code: error ? (error.code ?? 1) : 0, stdout, stderr });
    execFile(program, args, options, finish).stdin.end();
  });
}

/** Polls until `probe` gives something truthy, and returns that. */
export async function until(what, probe, ms = 60_000, every = 100) {
  let last = "";
  for (const end = Date.now() + ms; Date.now() < end; await sleep(every)) {
    try {
      const value = await probe();
      if (value) return value;
    } catch (error) {
      last = `: ${error.message}`;
    }
  }
  throw new Error(`no ${what} in ${ms} ms${last}`);
}

/** For `.catch`: adds what `child` printed to the error. */
export const withLogOf = (child) => (error) => {
  throw new Error(`${error.message}\n${child.log}`, { cause: error });
};

export function freePort() {
  return new Promise((done) => {
    const server = net.createServer().listen(0, "127.0.0.1", () => {
      const { port } = server.address();
      server.close(() => done(port));
    });
  });
}
