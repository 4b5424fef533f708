// Usage: world node follow.mjs ROOT PAGE
// Does what a page says, block by block, and stops at the first thing that fails.
// docs/contributing/manual.md describes the marks.
import assert from "node:assert/strict";
import { until } from "../interop/lab/processes.mjs";
import { ACTIONS } from "./actions.mjs";
import { linesOf, readPage } from "./pages.mjs";
import { Reader } from "./reader.mjs";
import { SCENES } from "./scenes.mjs";

const listOf = (mark) => mark?.split(", ") ?? [];
let reader = new Reader();
let typed = 0;

async function perform({ language, text, marks }) {
  const machines = listOf(marks.on ?? "here");
  let screen = "";
  if (marks.by) {
    assert.ok(ACTIONS[marks.by], `there is no action "${marks.by}"`);
    for (const name of machines) screen += await ACTIONS[marks.by](reader, name, text);
    return screen;
  }
  assert.ok(language === "sh", 'make this a fenced sh block, or mark it "by:" or "not run:"');
  const lines = linesOf(text);
  assert.ok([1, lines.length].includes(machines.length), '"on:" names one machine, or one for each line');
  for (const [at, line] of lines.entries()) {
    const printed = await reader.type(machines[at] ?? machines[0], line);
    if (process.env.MANUAL_SHOW) console.log(`$ ${line}\n${printed}`);
    screen += printed;
  }
  return screen;
}

async function follow(block) {
  const { where, language, text, marks } = block;
  if (marks.given) {
    await reader.leave();
    reader = new Reader();
  }
  for (const scene of listOf(marks.given)) {
    assert.ok(SCENES[scene], `there is no scene "${scene}"`);
    await SCENES[scene](reader);
  }
  for (const name of listOf(marks["ctrl-c"])) await reader.pressCtrlC(name);
  if (marks["not run"]) return console.log(`${where}: not run: ${marks["not run"]}`);
  if (language === "text") return assert.doesNotMatch(text, /^\s*(sudo )?chela /m, "commands belong in a sh block");

  let screen;
  const attempt = async () => new RegExp(marks.until ?? "").test((screen = await perform(block)));
  if (!marks.until) await attempt();
  else await until(`"${marks.until}"`, attempt).catch((error) => assert.fail(`${error.message}\n${screen ?? ""}`));
  assert.ok(new RegExp(marks.shows ?? "").test(screen), `it does not show "${marks.shows}":\n${screen}`);
  if (language === "sh") typed += linesOf(text).length;
}

const [root, file] = process.argv.slice(2);
let where = file;
try {
  for (const block of readPage(root, file).blocks) {
    where = block.where;
    await follow(block);
  }
  await reader.leave();
  console.log(`${typed} lines typed`);
  process.exit(0);
} catch (error) {
  console.log(`${where}: ${error.message}`);
  process.exit(1);
}
