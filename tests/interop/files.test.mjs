// The real gateway's file tools, driven by a scripted model, against chela's node.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { after, before, describe, test } from "node:test";
import * as lab from "./lab/index.mjs";

const LARGE = crypto.randomBytes(12 * 2 ** 20);
const PIXEL = Buffer.from("iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg==", "base64");

for (const release of lab.RELEASES) {
  describe(`files under ${release}`, () => {
    const current = release === "cur";
    const top = lab.scratch();
    let model, gateway, node, nodeId;

    function plant(name, content) {
      fs.mkdirSync(path.dirname(`${top}/${name}`), { recursive: true });
      fs.writeFileSync(`${top}/${name}`, content);
    }

    /** What docs/reference/files.md tells users to write, for the test's folders. The gateway lets through more than the node. */
    function configFromManual() {
      const manual = fs.readFileSync(new URL("../../docs/reference/files.md", import.meta.url), "utf8");
      const config = JSON.parse(manual.match(/^```json\n(.*?)^```/ms)[1].replaceAll("/srv/", `${top}/`));
      config.plugins.entries["file-transfer"].config.nodes["*"].allowReadPaths.push(`${top}/outside/**`);
      const nodes = { ...config.gateway.nodes, pairing: { sshVerify: false } };
      return { ...model.config, ...config, gateway: { ...model.config.gateway, nodes } };
    }

    before(async () => {
      for (const folder of ["data", "inbox", "outside"]) fs.mkdirSync(`${top}/${folder}`);
      model = await lab.scriptedModel(release, { vision: true });
      gateway = await lab.stockGateway(release, current ? configFromManual() : {});
      const home = lab.scratch();
      fs.writeFileSync(`${home}/config.toml`, `[files]\nread = ["${top}/data"]\nwrite = ["${top}/inbox"]\n`);
      node = lab.chelaNode(gateway.url, [], { home });
      ({ nodeId } = await lab.admit(gateway.operator, current ? "file.write" : "system.which").catch(lab.withLogOf(node)));
    });
    after(() => [node, gateway?.child].forEach((child) => child?.stop()));

    if (!current) {
      test("a node with folders connects and serves", async () => {
        assert.ok((await gateway.operator.invoke(nodeId, "system.which", { bins: ["sh"] })).bins.sh);
      });
      return;
    }

    /** One agent run, whose tools take a name below `top`. */
    const run = (script) => model.turn(gateway, (use) => script((tool, name, args) => use(tool, { node: nodeId, path: `${top}/${name}`, ...args })));
    const found = (text, pattern) => (assert.match(text, pattern), text.match(pattern)[1]);

    test("file_fetch and file_write carry 12 MiB each way", () => run(async (use) => {
      plant("data/large.bin", LARGE);
      assert.match(await use("file_fetch", "data/large.bin"), /FILE_TOO_LARGE.*maxBytes/);
      const fetched = await use("file_fetch", "data/large.bin", { maxBytes: 2 ** 24 });
      assert.ok(fs.readFileSync(found(fetched, /saved at (\S+)/)).equals(LARGE));
      assert.match(await use("file_write", "inbox/copy.bin", { sourceMediaId: found(fetched, /mediaId: (\S+)/) }), /^Wrote /);
      assert.ok(fs.readFileSync(`${top}/inbox/copy.bin`).equals(LARGE));
    }));

    test("file_fetch shows text and pictures, and the node's refusals", () => run(async (use) => {
      for (const [name, content] of [["data/notes", "plain words"], ["data/empty", ""], ["data/dot.png", PIXEL], ["outside/key", "k"]]) plant(name, content);
      fs.symlinkSync("notes", `${top}/data/link`);
      assert.match(await use("file_fetch", "data/notes"), /plain words/);
      assert.match(await use("file_fetch", "data/empty"), /Fetched .*text\/plain/);
      await use("file_fetch", "data/dot.png");
      assert.equal(model.images().length, 1);
      assert.match(await use("file_fetch", "data/link"), /SYMLINK_REDIRECT/);
      assert.match(await use("file_fetch", "outside/key"), /PATH_NOT_ALLOWED/);
    }));

    test("file_write makes folders, and replaces only when it is told to", () => run(async (use) => {
      const write = (text, args) => use("file_write", "inbox/a/b.txt", { contentBase64: btoa(text), ...args });
      assert.match(await write("one", { createParents: true }), /^Wrote /);
      assert.match(await write("two"), /EXISTS_NO_OVERWRITE/);
      assert.match(await write("three", { overwrite: true }), /overwrote/);
      assert.equal(fs.readFileSync(`${top}/inbox/a/b.txt`, "utf8"), "three");
    }));

    test("dir_list pages, and dir_fetch brings 12 MiB of a tree that has a link", () => run(async (use) => {
      const long = `sub/${"я".repeat(100)}`;
      for (const [name, content] of [["large.bin", LARGE], [".dot", "dot"], [long, "long"]]) plant(`data/tree/${name}`, content);
      fs.symlinkSync(`${top}/outside`, `${top}/data/tree/link`);
      const names = (text) => [...text.matchAll(/"name":"(.*?)"/g)].map(([, name]) => name);
      const first = await use("dir_list", "data/tree", { maxEntries: 2 });
      const second = await use("dir_list", "data/tree", { pageToken: found(first, /"nextPageToken":"(\d+)"/) });
      assert.deepEqual([names(first), names(second)], [[".dot", "large.bin"], ["link", "sub"]]);

      const saved = found(await use("dir_fetch", "data/tree", { maxBytes: 2 ** 24 }), /"rootDir":"(.*?)"/);
      assert.deepEqual(fs.readdirSync(saved, { recursive: true }).sort(), [".dot", "large.bin", "sub", long]);
      assert.ok(fs.readFileSync(`${saved}/large.bin`).equals(LARGE));
    }));

    test("chela cp carries a tree both ways, and says what it cannot", async () => {
      const operator = lab.chela({ env: { CHELA_URL: gateway.url } });
      for (const [name, content] of [["here/tree/sub/a", PIXEL], ["here/tree/empty", ""], ["here/tree/huge", Buffer.alloc(2 ** 24 + 1)]]) plant(name, content);
      const up = await operator.cli("cp", "-r", `${top}/here/tree`, `${nodeId}:${top}/inbox/copied`);
      assert.match(up.stderr, /modes and times are not kept.*huge: it has over 16 MiB.*copied 2 files/s);
      assert.equal(up.code, 1);
      const down = await operator.cli("cp", "-r", `${nodeId}:${top}/inbox/copied`, `${top}/here/back`);
      assert.equal(down.code, 0, down.stderr);
      assert.deepEqual(fs.readdirSync(`${top}/here/back`, { recursive: true }).sort(), ["empty", "sub", "sub/a"]);
      assert.ok(fs.readFileSync(`${top}/here/back/sub/a`).equals(PIXEL));
    });

    test("file.stat and the folder picker answer an operator", async () => {
      plant("inbox/picked/four", "four");
      const { type, size } = await gateway.operator.invoke(nodeId, "file.stat", { path: `${top}/inbox/picked/four` });
      assert.deepEqual({ type, size }, { type: "file", size: 4 });
      const folders = async (path) => (await gateway.operator.request("fs.listDir", { nodeId, path })).entries.map(({ name }) => name);
      assert.deepEqual(await folders(top), ["data", "inbox"]);
      assert.ok((await folders(`${top}/inbox`)).includes("picked"));
    });
  });
}
