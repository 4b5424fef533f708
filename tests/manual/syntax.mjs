// Usage: world node syntax.mjs ROOT
// Hands each `chela` line that is not followed to the program's own parser, and looks for each `make`
// target. That covers the reference, the blocks marked "not run", and commands inside sentences.
import fs from "node:fs";
import { call } from "../interop/lab/processes.mjs";
import { CHELA } from "../interop/lab/settings.mjs";
import { isFollowed, isPage, linesOf, readPage, sourceFiles, tool } from "./pages.mjs";

const WRONG_COMMAND_LINE = 2;
// No folder can be made there, so a line that parses ends at once, and does nothing.
const NO_HOME = { CHELA_HOME: "/dev/null/home", HOME: "/dev/null/home", TMPDIR: "/dev/null/tmp" };
const SAMPLES = { FINGERPRINT: "ab".repeat(32), "KEY=VALUE": "a=b", TIME: "1m", N: "2", LIST: "camera", SHELL: "bash" };

const root = process.argv[2];
const makefile = fs.readFileSync(`${root}/Makefile`, "utf8");
const faults = [];
let checked = 0;

/** The simple commands of a line, each as its words, without `sudo`, variables and redirections in front or behind. */
function commandsIn(line) {
  const commands = [[]];
  let isFileName = false;
  for (const part of tool("shell-quote").parse(line, (name) => `$${name}`)) {
    const word = typeof part === "string" ? part : part.pattern;
    if (word === undefined) {
      isFileName = /[<>]/.test(part.op ?? "");
      if (!isFileName) commands.push([]);
    } else if (isFileName) {
      isFileName = false;
    } else if (commands.at(-1).length || !/^(sudo|env|\$|\w+=.*)$/.test(word)) {
      commands.at(-1).push(SAMPLES[word] ?? word);
    }
  }
  return commands.filter((words) => words.length);
}

/** The arguments that chela would be given, by this command and by what it passes on. */
function argumentLists([program, ...args]) {
  const passedOn = args.includes("--") ? args.slice(args.lastIndexOf("--") + 1) : undefined;
  if (/(^|\/)chela$|chela\.exe$/.test(program)) {
    return args.includes("--gateway") && passedOn ? [args, ["gateway", ...passedOn]] : [args];
  }
  return args.some((word) => word.endsWith("install.sh")) && passedOn ? [["pair", "CODE", ...passedOn]] : [];
}

async function check(where, line, adapt = (args) => args) {
  for (const words of commandsIn(line)) {
    for (const target of words[0] === "make" ? words.slice(1).filter((word) => /^[a-z][a-z-]*$/.test(word)) : []) {
      checked += 1;
      if (!new RegExp(`^${target}:`, "m").test(makefile)) faults.push(`${where}: the Makefile has no target ${target}`);
    }
    for (const args of argumentLists(words)) {
      checked += 1;
      const { code, stderr } = await call([CHELA, ...adapt(args)], NO_HOME);
      if (code === WRONG_COMMAND_LINE) faults.push(`${where}: ${line}\n${stderr}`);
    }
  }
}

/** A sentence may name a command without all that it needs, so the parser is stopped where the words end. */
function asFarAsItGoes(args) {
  const end = args.findIndex((word) => word === "--" || /\[|\.\.\./.test(word));
  return [...(end < 0 ? args : args.slice(0, end)), "--help"];
}

for (const file of sourceFiles(root).filter(isPage)) {
  const { blocks, spans } = readPage(root, file);
  for (const { where, text, language, marks } of blocks) {
    if (isFollowed(file) && language === "sh" && !marks["not run"]) continue;
    const lines = linesOf(text);
    const isOutput = ["text", "console"].includes(language);
    for (const line of isOutput ? lines.filter((line) => line.startsWith("$ ")) : lines) {
      if (["", "sh", "powershell"].includes(language) || isOutput) await check(where, line);
    }
  }
  for (const { where, text } of spans.filter(({ text }) => /^(sudo )?(chela|make) /.test(text))) {
    // A sentence may end on a flag whose value it leaves out.
    const before = faults.length;
    await check(where, text, asFarAsItGoes);
    if (/a value is required/.test(faults[before] ?? "")) faults.length = before;
  }
}

console.log([...faults, `${checked} command lines, ${faults.length} wrong`].join("\n"));
process.exitCode = faults.length ? 1 : 0;
