// The page's data, unpacked, and how its numbers are written.
"use strict";

const ARRAYS = { f8: Float64Array, f4: Float32Array, u4: Uint32Array, u1: Uint8Array };

const data = JSON.parse(document.getElementById("data").textContent, (_, value) => {
  const kind = value && Object.keys(ARRAYS).find((name) => typeof value[name] === "string");
  if (!kind) return value;
  const text = atob(value[kind]);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new ARRAYS[kind](bytes.buffer);
});
const settings = data.run.settings;
const algorithms = settings.algorithms;

/** Strings among the children become text nodes, so no name is ever read as markup. */
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const COUNT = new Intl.NumberFormat("en-US");
const count = (value) => COUNT.format(value);
const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
const signed = (value, text) => (value < 0 ? "−" : value > 0 ? "+" : "") + text;
const percent = (value) => signed(value, `${Math.abs(100 * value).toFixed(2)}%`);
const range = (value, margin) => `${percent(value - margin)} to ${percent(value + margin)}`;
const dayName = (row) => new Date(data.days.day[row] * 864e5).toISOString().slice(0, 10);

function money(value) {
  const digits = { minimumFractionDigits: 2, maximumFractionDigits: Math.abs(value) < 0.1 ? 6 : 2 };
  return value.toLocaleString("en-US", digits).replace("-", "−");
}

function clockIn(timeZone) {
  return new Intl.DateTimeFormat("sv-SE", { timeZone, dateStyle: "short", timeStyle: "medium" });
}

let CLOCK;
try {
  CLOCK = clockIn(settings.timezone);
} catch {
  CLOCK = clockIn("UTC"); // The browser does not know the zone; captions name the one used.
}
const moment = (milliseconds) => CLOCK.format(milliseconds);

/** The rows of data.days that are this publisher's, latest first. */
function daysOf(publisher) {
  const [start, length] = data.days.spans.subarray(2 * publisher);
  return Array.from({ length }, (_, i) => start + i);
}

/** A lift record's curve; docs/outputs.md gives the encoding. */
function stretchesOf(row) {
  const { curves, curveEnds, first } = data.days;
  let at = curveEnds[row];
  function long() {
    const negative = curves[at] & 1;
    let size = (curves[at] & 127) >> 1;
    for (let scale = 64; curves[at++] > 127; scale *= 128) size += (curves[at] & 127) * scale;
    return negative ? -size - 1 : size;
  }
  const stretches = [];
  for (let start = first[row]; at < curveEnds[row + 1]; start = stretches.at(-1).end) {
    const end = start + long();
    const stretch = { start, end, switches: long() };
    if (stretch.switches) {
      const time = end - long();
      const [to, rule, evidence, weight] = [long(), long(), long(), long() / 1e6];
      stretch.last = { time, to, rule, evidence, weight, began: time - long() };
    }
    stretch.served = algorithms.map(long);
    stretch.leads = algorithms.slice(1).map(() => {
      const last = long();
      const peaks = [0, 1].map(() => [(last + long()) / 1e6, end - long()].reverse());
      return [...peaks.sort((a, b) => a[0] - b[0]), [end, last / 1e6]];
    });
    stretches.push(stretch);
  }
  return stretches;
}
