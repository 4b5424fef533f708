// Usage: node links.mjs ROOT
// Names each link or anchor that leads nowhere, each path into docs/ that the source has wrong, and each
// page that the index lacks.
import fs from "node:fs";
import path from "node:path";
import { isPage, readPage, sourceFiles } from "./pages.mjs";

const INDEX = "docs/README.md";
const root = process.argv[2];
const files = sourceFiles(root);
const pages = new Map(files.filter(isPage).map((file) => [file, readPage(root, file)]));
const indexed = new Set([INDEX]);
const faults = [];
let checked = 0;

function check(where, file, anchor) {
  checked += 1;
  if (!fs.existsSync(path.join(root, file))) faults.push(`${where}: there is no ${file}`);
  else if (anchor && !pages.get(file)?.anchors.has(anchor)) faults.push(`${where}: ${file} has no heading #${anchor}`);
}

for (const [file, { links }] of pages) {
  for (const { where, target } of links.filter(({ target }) => !/^[a-z]+:/.test(target))) {
    const [relative, anchor] = target.split("#");
    const linked = relative ? path.join(path.dirname(file), relative) : file;
    check(where, linked, anchor);
    if (file === INDEX) indexed.add(linked);
  }
}

for (const file of files) {
  for (const [at, line] of fs.readFileSync(path.join(root, file), "utf8").split("\n").entries()) {
    // A path inside a URL is another project's.
    const own = line.replace(/\w+:\/\/\S+/g, "");
    for (const [, named, anchor] of own.matchAll(/\b(docs\/[\w/.-]+\.(?:md|png))(?:#([\w-]+))?/g)) {
      check(`${file}:${at + 1}`, named, anchor);
    }
  }
}

for (const file of pages.keys()) {
  if (file.startsWith("docs/") && !indexed.has(file)) faults.push(`${INDEX} does not link to ${file}`);
}

console.log([...new Set(faults), `${checked} links and paths in ${pages.size} pages and the source, ${faults.length} broken`].join("\n"));
process.exitCode = faults.length ? 1 : 0;
