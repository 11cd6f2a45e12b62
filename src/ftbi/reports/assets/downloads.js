// Files made from what the page shows: each table and chart as CSV, and the pin file.
"use strict";

const FORMULA = /^[=+\-@\t\r'＝＋－＠]/;
const offered = {};

/** The page holds lifts in single precision, so further digits would be noise. */
const liftValue = (value) => (Number.isFinite(value) ? Number(value.toPrecision(6)) : NaN);

function csvField(value) {
  if (typeof value === "number") return Number.isFinite(value) ? String(Number(value.toFixed(9))) : "";
  // A spreadsheet evaluates text that begins like a formula, but not after an apostrophe.
  const text = (FORMULA.test(value ?? "") ? "'" : "") + (value ?? "");
  return /[",;\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** What the button with data-download="id" saves. A column's `parts` are the small figures in its cells. */
function offerTable(id, columns, rows) {
  offered[id] = () => {
    const fields = columns.flatMap((column) => [column, ...(column.parts ?? [])]);
    const lines = [fields.map((field) => field.title), ...rows.map((row) => fields.map((field) => field.value(row)))];
    return [`report-${id}.csv`, "text/csv", lines.map((line) => `${line.map(csvField).join(",")}\n`).join("")];
  };
}

function offerPins(pins) {
  offered.pins = () => ["pin.json", "application/json", `${JSON.stringify(Object.fromEntries(pins()), null, 2)}\n`];
}

function download(id) {
  const [name, type, text] = offered[id]();
  const href = URL.createObjectURL(new Blob([text], { type: `${type};charset=utf-8` }));
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
