// Timing, and what /proc tells about a process.
import fs from "node:fs";

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[sorted.length >> 1];
}

/** The milliseconds that `act` takes. */
export async function timed(act) {
  const started = performance.now();
  await act();
  return performance.now() - started;
}

/** Times `act` again and again, until either bound is reached. */
async function times(act, count, seconds) {
  const found = [];
  for (const end = performance.now() + seconds * 1000; found.length < count && performance.now() < end; ) {
    found.push(await timed(act));
  }
  return found;
}

/** The median milliseconds of `act`, after a warm-up that lets a JIT compiler settle. */
export async function typical(act, count) {
  await times(act, count, 3);
  return median(await times(act, count, 10));
}

function field(file, name) {
  return Number(new RegExp(`^${name}:\\s+(\\d+)`, "m").exec(fs.readFileSync(file, "utf8"))?.[1] ?? 0);
}

const threads = (pid) => fs.readdirSync(`/proc/${pid}/task`).map((id) => `/proc/${pid}/task/${id}`);
const sum = (values) => values.reduce((total, value) => total + value, 0);

/** A process and all its descendants. */
function family(pid) {
  const children = threads(pid).flatMap((thread) => fs.readFileSync(`${thread}/children`, "utf8").split(" "));
  return [pid, ...children.filter(Boolean).flatMap(family)];
}

const familyMiB = (pid, name) => sum(family(pid).map((id) => field(`/proc/${id}/status`, name))) / 1024;

export const residentMiB = (pid) => familyMiB(pid, "VmRSS");

/** The rest of the resident memory is code, which the kernel can drop and read again. */
export const dataMiB = (pid) => familyMiB(pid, "RssAnon");

export const peakMiB = (pid) => familyMiB(pid, "VmHWM");

/** How often the threads of a process and its descendants have gone to sleep, and so woken. */
export function wakeUps(pid) {
  return sum(family(pid).flatMap(threads).map((thread) => field(`${thread}/status`, "voluntary_ctxt_switches")));
}

/** Starts watching one process's memory. The function that it returns gives the `peak` and what it holds `now`, above the start. */
export function watchMemory(pid) {
  const mib = (name) => field(`/proc/${pid}/status`, name) / 1024;
  // This resets the kernel's high-water mark.
  fs.writeFileSync(`/proc/${pid}/clear_refs`, "5");
  const before = mib("VmRSS");
  return () => ({ peak: mib("VmHWM") - before, now: mib("VmRSS") - before });
}
