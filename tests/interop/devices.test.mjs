// The real `openclaw nodes` command line takes each kind of result from chela's node, under the real gateway.
import assert from "node:assert/strict";
import fs from "node:fs";
import { after, before, describe, test } from "node:test";
import * as lab from "./lab/index.mjs";

async function run(argv, env) {
  const { code, stdout, stderr } = await lab.call(argv, env);
  assert.equal(code, 0, `${argv.join(" ")}\n${stdout}\n${stderr}`);
  return stdout;
}

const probe = async (file) => JSON.parse(await run(["ffprobe", "-v", "error", "-of", "json", "-show_streams", file])).streams;

/** A desktop with a screen, a microphone and a notification service, and a picture of noise for a camera. */
async function startDesktop(home) {
  // Left to choose, Xvfb would see no other server from this network, and take over the socket file of display 0.
  let number = 700;
  while (fs.existsSync(`/tmp/.X11-unix/X${number}`) || fs.existsSync(`/tmp/.X${number}-lock`)) number++;
  const x = lab.start(["Xvfb", `:${number}`, "-displayfd", "1", "-screen", "0", "640x480x24", "-nolisten", "tcp", "-noreset"]);
  await lab.until("Xvfb", () => x.log.includes(`${number}\n`)).catch(lab.withLogOf(x));
  const env = { HOME: home, XDG_RUNTIME_DIR: home, DISPLAY: `:${number}`, DBUS_SESSION_BUS_ADDRESS: `unix:path=${home}/bus` };
  await run(["xsetroot", "-solid", "#336699"], env);
  await run(["ffmpeg", "-f", "lavfi", "-i", "color=gray:s=1280x720,noise=alls=100", "-frames:v", "1", "-q:v", "2", `${home}/noise.jpg`]);
  const modules = ["-L", "module-sine-source", "-L", "module-native-protocol-unix"];
  const sound = lab.start(["pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1", "--disable-shm", ...modules], env);
  const bus = lab.start(["dbus-daemon", "--session", "--nofork", "--address", env.DBUS_SESSION_BUS_ADDRESS], env);
  await lab.until("the sound server and the bus", () => fs.existsSync(`${home}/pulse/native`) && fs.existsSync(`${home}/bus`));
  const notices = lab.start(["stdbuf", "-oL", "dunst", "-print"], env);
  const ask = ["dbus-send", "--print-reply", "--dest=org.freedesktop.DBus", "/", "org.freedesktop.DBus.NameHasOwner", "string:org.freedesktop.Notifications"];
  await lab.until("dunst", async () => (await run(ask, env)).includes("true")).catch(lab.withLogOf(notices));
  // X removes its socket only when it is asked to stop.
  return { env, notices, stop: () => Promise.all([notices, bus, sound, x].map((child) => child.stop("SIGTERM"))) };
}

for (const release of lab.RELEASES) {
  describe(`devices under ${release}`, () => {
    const home = lab.scratch();
    let desktop, gateway, node, id;
    const nodes = (...args) => run([...gateway.argv, "nodes", ...args, "--node", id, "--json"], { ...gateway.env, TMPDIR: gateway.home }).then((text) => JSON.parse(text.slice(text.search(/^[{[]/m))));

    before(async () => {
      [desktop, gateway] = await Promise.all([startDesktop(home), lab.stockGateway(release)]);
      const camera = `[[camera.commands]]\nid = "noise"\nrun = ["cat", "${home}/noise.jpg"]`;
      fs.writeFileSync(`${home}/config.toml`, `[location]\nlat = 48.1173\nlon = 11.5167\n${camera}\n`);
      node = lab.chelaNode(gateway.url, ["--enable", "camera,screen,mic,location"], { home, env: desktop.env });
      id = JSON.parse((await node.install.cli("identity", "--json")).stdout).deviceId;
      const serves = async () => (await lab.approveAll(gateway.operator), gateway.operator.invoke(id, "location.get"));
      await lab.until("a serving node", serves, 120_000, 250).catch(lab.withLogOf(node));
    });
    after(() => Promise.all([node?.stop(), gateway?.child.stop(), desktop?.stop()]));

    test("camera list", async () => {
      assert.match(JSON.stringify(await nodes("camera", "list")), /"id":"noise"/);
    });

    test("camera snap, which at this quality is too large for the oldest gateway as it comes", async () => {
      const [photo] = (await nodes("camera", "snap", "--device-id", "noise", "--facing", "front", "--quality", "1")).files;
      const [stream] = await probe(photo.path);
      assert.deepEqual([stream.codec_name, stream.width, stream.height], ["mjpeg", photo.width, photo.height]);
    });

    test("camera clip, with the sound that it asks for by default", async () => {
      const { file } = await nodes("camera", "clip", "--device-id", "noise", "--duration", "1s");
      assert.deepEqual([file.durationMs, file.hasAudio], [1000, true]);
      assert.deepEqual((await probe(file.path)).map((stream) => stream.codec_name), ["h264", "aac"]);
    });

    test("screen record", async () => {
      const { file } = await nodes("screen", "record", "--duration", "1s", "--no-audio");
      const streams = (await probe(file.path)).map((stream) => [stream.codec_name, stream.width, Number(stream.duration)]);
      assert.deepEqual(streams, [["h264", 640, 1]]);
    });

    test("location get", async () => {
      const { lat, lon, isPrecise } = await nodes("location", "get");
      assert.deepEqual([lat, lon, isPrecise], [48.1173, 11.5167, true]);
    });

    test("notify", async () => {
      await nodes("notify", "--title", "Shed", "--body", "The door is open");
      await lab.until("the notification", () => desktop.notices.log.includes("The door is open"));
    });

    test("a snapshot and the machine's facts, which have no subcommand", async () => {
      const snapshot = await gateway.operator.invoke(id, "screen.snapshot");
      assert.deepEqual([snapshot.format, snapshot.width, snapshot.screenIndex], ["jpeg", 640, 0]);
      assert.equal((await gateway.operator.invoke(id, "device.info")).platform, "linux");
      assert.ok((await gateway.operator.invoke(id, "device.status")).memory.totalBytes > 0);
    });

    test("host stats", { skip: release !== "cur" && "only the current release keeps them" }, async () => {
      const stats = await lab.until("host stats", async () => (await gateway.operator.request("node.describe", { nodeId: id })).hostStats, 90_000);
      assert.ok(stats.cpuCount >= 1 && stats.memoryFreeBytes <= stats.memoryTotalBytes);
    });
  });
}
