// The manual, and then broken manuals, which show that each check can fail.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { call, scratch } from "../interop/lab/processes.mjs";
import { isFollowed, isPage, sourceFiles } from "./pages.mjs";

const here = import.meta.dirname;
const ROOT = path.join(here, "../..");

async function check(script, ...args) {
  const { code, stdout, stderr } = await call([`${here}/world`, process.execPath, `${here}/${script}.mjs`, ...args], process.env, 850_000);
  return { code, report: (stdout + stderr).trim() };
}

async function passes(t, ...line) {
  const { code, report } = await check(...line);
  assert.ok(code === 0, report);
  for (const note of report.split("\n")) t.diagnostic(note);
}

test("every link leads somewhere", (t) => passes(t, "links", ROOT));
test("every command line parses", (t) => passes(t, "syntax", ROOT));
for (const page of sourceFiles(ROOT).filter(isPage).filter(isFollowed)) {
  test(`${page} can be followed`, (t) => passes(t, "follow", ROOT, page));
}

describe("a broken manual fails", () => {
  const block = (text, mark, language = "sh") => `${mark ? `<!-- ${mark} -->\n` : ""}\`\`\`${language}\n${text}\n\`\`\`\n`;
  // Joined here, so that the check of this tree does not take it for a real path.
  const GONE = ["docs", "gone.md"].join("/");
  const cases = [
    ["follow", "a command that fails", block("chela exec nobody -- true"), /README.md:1: .*ended with 255/],
    ["follow", "a failure inside a pipe", block("chela nodes | cat"), /ended with 1/],
    ["follow", "a gateway that does not start", block("chela gateway --bind lan # leave this running"), /ended with 1/],
    ["follow", "a wrong verdict", block("chela policy check -- id # allow"), /ask:/],
    ["follow", "other output", block("chela --version", "shows: lobster"), /does not show "lobster"/],
    ["follow", "a wrong key", block("exce = 'ask'", "by: config.toml", "toml"), /exce/],
    ["follow", "a block that nothing runs", block("exec = 'ask'", "", "toml"), /mark it/],
    ["follow", "an indented block", "    chela nodes\n", /fenced sh block/],
    ["follow", "a skip without a reason", block("false", "not run:"), /is no mark/],
    ["syntax", "an unknown flag in a skipped block", block("sudo chela pair CODE --servise", "not run: it needs root"), /--servise/],
    ["syntax", "a missing argument there", block("sudo chela pair --service", "not run: it needs root"), /<CODE>/],
    ["syntax", "a flag that is passed on", block("chela service install --gateway -- --bnid lan", "not run: it needs systemd"), /--bnid/],
    ["syntax", "an unknown command in a sentence", "Run `chela invite lsit`.", /lsit/],
    ["syntax", "an unknown make target", "Run `make lunch`.", /no target lunch/],
    ["links", "a link to no file", "[a](gone.md)", /README.md:1: there is no gone.md/],
    ["links", "a link to no heading", "# Here\n\n[a](#here) [b](#there)", /^README.md:3: README.md has no heading #there\n.* 1 broken/],
    ["links", "a path in the source", "", /main.rs:1: there is no/, { "main.rs": `// See ${GONE}.` }],
    ["links", "a page that the index lacks", "", /does not link to/, { [GONE]: "" }],
  ];
  for (const [script, name, readme, complaint, others] of cases) {
    test(`with ${name}`, async () => {
      const root = scratch();
      fs.mkdirSync(`${root}/docs`);
      for (const [file, text] of Object.entries({ "README.md": readme, Makefile: "", ...others })) fs.writeFileSync(`${root}/${file}`, text);
      const { code, report } = await check(script, root, "README.md");
      assert.equal(code, 1, report);
      assert.match(report, complaint);
    });
  }
});
