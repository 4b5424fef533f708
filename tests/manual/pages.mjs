// Reads a page of the manual: its code, the marks above its blocks, its links and its anchors.
import fs from "node:fs";
import { createRequire } from "node:module";
import path from "node:path";

/** Loads one of the npm packages that tools.sh installs. */
export const tool = createRequire(`${process.env.MANUAL_TOOLS}/`);
const markdown = tool("markdown-it")({ html: true });
const Slugger = tool("github-slugger");

const UNSEARCHED = new Set([".git", "target", "node_modules", "dist/", "fixtures", "corpus"]);
const MARKS = new Set(["given", "on", "ctrl-c", "by", "shows", "until", "not run"]);

/** Every file under `root` that was written by hand, as a path from there. */
export function sourceFiles(root, folder = "") {
  return fs.readdirSync(path.join(root, folder), { withFileTypes: true }).flatMap((entry) => {
    const file = path.join(folder, entry.name);
    if (UNSEARCHED.has(entry.name) || UNSEARCHED.has(`${file}/`)) return [];
    return entry.isDirectory() ? sourceFiles(root, file) : entry.isFile() ? [file] : [];
  });
}

export const isPage = (file) => /^(docs\/.*|[^/]*)\.md$/.test(file);
export const isFollowed = (file) => file === "README.md" || file.startsWith("docs/guides/");

/** `<!-- on: shed; shows: Linux -->` gives `{on: "shed", shows: "Linux"}`. */
function marksIn(token, where) {
  const comment = token?.type === "html_block" && /^\s*<!--(.*?)-->\s*$/s.exec(token.content);
  if (!comment) return {};
  const marks = comment[1].split(";").map((mark) => {
    const [, name, value] = /^\s*([^:]+): (\S.*?)\s*$/s.exec(mark) ?? [];
    if (!MARKS.has(name)) throw new Error(`${where}: "${mark.trim()}" is no mark; docs/contributing/manual.md lists them`);
    return [name, value];
  });
  return Object.fromEntries(marks);
}

/** Gives `{blocks, spans, links, anchors}`. All but the anchors have a `where`. */
export function readPage(root, file) {
  const page = { blocks: [], spans: [], links: [], anchors: new Set() };
  const tokens = markdown.parse(fs.readFileSync(path.join(root, file), "utf8"), {});
  const slugger = new Slugger();
  let where;
  for (const [at, token] of tokens.entries()) {
    if (token.map) where = `${file}:${token.map[0] + 1}`;
    if (token.type === "fence" || token.type === "code_block") {
      page.blocks.push({ where, language: token.info, text: token.content, marks: marksIn(tokens[at - 1], where) });
    }
    if (token.type === "heading_open") {
      page.anchors.add(slugger.slug(tokens[at + 1].children.map((child) => child.content).join("")));
    }
    for (const child of token.children ?? []) {
      if (child.type === "code_inline") page.spans.push({ where, text: child.content });
      const target = child.attrGet("href") ?? child.attrGet("src");
      if (target !== null) page.links.push({ where, target: decodeURI(target) });
    }
  }
  return page;
}

/** The lines of a shell block that a reader types, each with any lines that continue it. */
export const linesOf = (text) => text.replaceAll("\\\n", "").split("\n").filter((line) => /^\s*[^\s#]/.test(line));
