// A reader of the manual, who types lines into terminals on several machines. A machine is a home folder.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { stripVTControlCharacters } from "node:util";
import { scratch, start, until, withLogOf } from "../interop/lab/processes.mjs";
import { CHELA } from "../interop/lab/settings.mjs";

export const GATEWAY = "192.168.1.10";
const PATIENCE_MS = 180_000;

/** Where a reader finds the value of each placeholder. The latest one counts. */
const PLACEHOLDERS = {
  CODE: /^chela (?:pair|login) (\S+)$/m,
  ID: /^ID .*\n(\S+)|^([0-9a-f-]{36}) {2}/m,
  JOB: /^([0-9a-f-]{8,})$/m,
  FINGERPRINT: /TLS fingerprint .*([0-9a-f]{64})/,
};
/** What a reader types at each prompt. */
const ANSWERS = [
  [/(\[y\/N\]|\[N\]o:) *$/i, "y\n"],
  [/\$ $/, "exit\n"],
];

const screenOf = (child) => stripVTControlCharacters(child.log).replaceAll("\r", "");

export class Reader {
  /** Stands for /srv in what is typed and saved. */
  srv = scratch();
  values = { GATEWAY };
  /** Variables of every machine. */
  env = {};
  #machines = new Map();
  #running = new Set();

  /** Gives the machine of that name. A new one has chela, unless it is `bare`. */
  machine(name, { home, env, bare } = {}) {
    if (!this.#machines.has(name)) {
      home ??= scratch();
      const bin = `${home}/.local/bin`;
      fs.mkdirSync(bin, { recursive: true });
      if (!bare) fs.symlinkSync(CHELA, `${bin}/chela`);
      const PATH = `${bin}:${path.dirname(process.execPath)}:/usr/bin:/bin:/usr/sbin`;
      this.#machines.set(name, { home, exports: [], env: { HOME: home, PATH, SHELL: "/bin/bash", TERM: "dumb", TMPDIR: scratch(), ...env } });
    }
    return this.#machines.get(name);
  }

  fill(text) {
    return text.replaceAll("/srv/", `${this.srv}/`).replace(/(?<![\w$-])[A-Z]{2,}\b/g, (word) => this.values[word] ?? word);
  }

  /** Adds to a file under a machine's home. */
  append(name, file, text) {
    const place = path.join(this.machine(name).home, file);
    fs.mkdirSync(path.dirname(place), { recursive: true });
    fs.appendFileSync(place, text, { mode: 0o600 });
  }

  /** Starts a program that must last until the page ends, or until Ctrl-C. */
  keep(name, argv) {
    const { home, env } = this.machine(name);
    const child = Object.assign(start(argv, { ...this.env, ...env }, { cwd: home, stdio: "pipe" }), { machine: name });
    this.#running.add(child);
    return child;
  }

  /** Types one line, answers its questions, and gives what it printed. It must succeed. */
  async type(name, line) {
    const { exports } = this.machine(name);
    const typed = this.fill(line);
    const child = this.keep(name, ["script", "-qefc", ["set -o pipefail", "stty cols 200", ...exports, typed].join("\n"), "/dev/null"]);
    let answered = 0;
    child.stdin.on("error", () => {});
    child.stdout.on("data", () => {
      const [, answer] = ANSWERS.find(([prompt]) => prompt.test(screenOf(child).slice(answered))) ?? [];
      if (!answer) return;
      answered = screenOf(child).length;
      child.stdin.write(answer);
    });
    let code;
    child.on("close", (status) => (code = status ?? "a signal"));

    const stays = /# leave this running/.test(line);
    const ready = /chela run/.test(line) ? /connected to|chela approve/ : /listening on/;
    await until(`end of "${line}"`, () => code !== undefined || (stays && ready.test(child.log)), PATIENCE_MS, 20).catch(withLogOf(child));
    const screen = screenOf(child);
    const report = `on ${name}, "${line}" ended with ${code}:\n${screen}`;
    if (!stays) this.#running.delete(child);
    if (line.startsWith("export ")) exports.push(typed);

    const [, verdict] = /policy check .* # (allow|ask|deny)\b/.exec(line) ?? [];
    if (verdict) assert.ok(screen.startsWith(`${verdict}:`), report);
    else assert.ok(code === (stays ? undefined : 0), report);

    for (const [placeholder, pattern] of Object.entries(PLACEHOLDERS)) {
      this.values[placeholder] = pattern.exec(screen)?.slice(1).find(Boolean) ?? this.values[placeholder];
    }
    return screen;
  }

  /** Ends what was left running in a machine's terminals. */
  async pressCtrlC(name) {
    const children = [...this.#running].filter((child) => child.machine === name && child.spawnfile === "script");
    assert.ok(children.length, `nothing runs on ${name}`);
    for (const child of children) {
      this.#running.delete(child);
      child.stdin.write("\x03");
      await until(`end after Ctrl-C on ${name}`, () => child.exitCode !== null).catch(withLogOf(child));
    }
  }

  /** Fails if something that was left running has ended by itself, and ends the rest. */
  async leave() {
    for (const child of this.#running) {
      assert.ok(child.exitCode === null, `on ${child.machine}, a program that was left running has ended:\n${child.log}`);
    }
    for (const child of this.#running) await child.stop("SIGTERM");
  }
}
