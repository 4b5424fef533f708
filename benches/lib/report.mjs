// Figures go to stdout as tables, and progress to stderr.

export const progress = (text) => console.error(`... ${text}`);

/** Three significant digits. */
export const amount = (value, unit = "") => `${Number(value.toPrecision(3)).toLocaleString("en")} ${unit}`.trim();

export const verdict = (met) => (met ? "met" : "MISSED");

/** Prints the head of a table, and returns a function that prints a row. `columns` has the least width for each title. */
export function startTable(columns) {
  return printHead(Object.keys(columns), Object.values(columns));
}

function printHead(head, leastWidths) {
  const widths = head.map((title, column) => Math.max(title.length, leastWidths[column]));
  const printRow = (row) => console.log(`| ${row.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`);
  printRow(head);
  printRow(widths.map((width) => "-".repeat(width)));
  return printRow;
}

export function printTable(head, rows) {
  const widths = head.map((_, column) => Math.max(0, ...rows.map((row) => row[column].length)));
  rows.forEach(printHead(head, widths));
}

/** Each row is `{figure, unit, stock, ours, wanted}`: ours is to be `wanted` times lower or, with `higher`, higher. */
export function printComparison(rows, rival = "openclaw 2026.9.6") {
  const line = ({ figure, unit, stock, ours, wanted, higher }) => {
    const ratio = higher ? ours / stock : stock / ours;
    const shown = (factor) => (higher ? `${amount(factor)} times` : `1/${amount(factor)}`);
    return [figure, amount(stock, unit), amount(ours, unit), shown(ratio), shown(wanted), verdict(ratio >= wanted)];
  };
  printTable(["figure", rival, "chela", "ratio", "wanted", ""], rows.map(line));
}

/** Each row is `{figure, floor, least, ours, wanted}`: `ours` is to take at most `wanted` times the `least` ms of `floor`. */
export function printFloors(rows) {
  const line = ({ figure, floor, least, ours, wanted }) =>
    [figure, floor, amount(least, "ms"), amount(ours, "ms"), amount(ours / least, "times"), amount(wanted, "times"), verdict(ours <= wanted * least)];
  printTable(["figure", "floor", "its time", "chela", "ratio", "wanted", ""], rows.map(line));
}
