// Timing, and what /proc tells about a process.
import fs from "node:fs";

const [WARM_UP_ROUNDS, ROUNDS] = [3, 11];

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

/** The median of what `measure` gives, over 1,000 times or a second at most. */
export async function typicalOf(measure) {
  const found = [];
  for (const end = performance.now() + 1000; found.length < 1000 && performance.now() < end; ) {
    found.push(await measure());
  }
  return median(found);
}

/** The median milliseconds of `act`, over a second at most. */
export const typical = (act) => typicalOf(() => timed(act));

/**
 * Sets `key` on each subject to the median of what `measure` gives for it. They take turns, so that a
 * machine whose speed drifts treats them alike. The first rounds let a JIT compiler settle, and are dropped.
 */
export async function inTurns(subjects, key, measure) {
  const found = subjects.map(() => []);
  for (let round = 0; round < WARM_UP_ROUNDS + ROUNDS; round++) {
    for (const [index, subject] of subjects.entries()) found[index].push(await measure(subject));
  }
  subjects.forEach((subject, index) => (subject[key] = median(found[index].slice(WARM_UP_ROUNDS))));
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

/** How often the threads of a process and its descendants have gone to sleep, and so woken. */
export function wakeUps(pid) {
  return sum(family(pid).flatMap(threads).map((thread) => field(`${thread}/status`, "voluntary_ctxt_switches")));
}

/** The microseconds that each thread of a process has run. */
function threadTimes(pid) {
  const time = (thread) => {
    try {
      return Number(fs.readFileSync(`${thread}/schedstat`, "utf8").split(" ")[0]) / 1000;
    } catch (error) {
      if (error.code !== "ENOENT" && error.code !== "ESRCH") throw error;
      return undefined;
    }
  };
  return new Map(threads(pid).map((thread) => [thread, time(thread)]).filter(([, found]) => found !== undefined));
}

/**
 * Starts watching one process's processor time. The function that it returns gives the microseconds of
 * `all` its threads and of its `mainThread`. A thread that ends meanwhile is missed.
 */
export function watchProcessor(pid) {
  const before = threadTimes(pid);
  return () => {
    const used = new Map([...threadTimes(pid)].map(([thread, time]) => [thread, time - (before.get(thread) ?? 0)]));
    return { all: sum([...used.values()]), mainThread: used.get(`/proc/${pid}/task/${pid}`) };
  };
}

/** Starts watching one process's memory. The function that it returns gives the `peak` and what it holds `now`, above the start. */
export function watchMemory(pid) {
  const mib = (name) => field(`/proc/${pid}/status`, name) / 1024;
  // This resets the kernel's high-water mark.
  fs.writeFileSync(`/proc/${pid}/clear_refs`, "5");
  const before = mib("VmRSS");
  return () => ({ peak: mib("VmHWM") - before, now: mib("VmRSS") - before });
}
