// The page's data, unpacked, and how its numbers are written.
"use strict";

const ARRAYS = { f8: Float64Array, f4: Float32Array, u4: Uint32Array, u1: Uint8Array };

let data, settings, algorithms, incumbent, clock;

function unpack(_, value) {
  const kind = value && Object.keys(ARRAYS).find((name) => typeof value[name] === "string");
  if (!kind) return value;
  const text = atob(value[kind]);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new ARRAYS[kind](bytes.buffer);
}

/** A live page calls this again with newer data. */
function loadData(text) {
  data = JSON.parse(text, unpack);
  settings = data.run.settings;
  algorithms = settings.algorithms;
  incumbent = data.incumbent;
  try {
    clock = clockIn(settings.timezone);
  } catch {
    clock = clockIn("UTC"); // The browser does not know the zone; captions name the one used.
  }
}

const leftOut = () => `To keep this page small it was left out.${data.operator ? " `ftbi report DIR --publisher NAME` puts it in." : ""}`;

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
const roundPercent = (value) => signed(value, `${+Math.abs(100 * value).toPrecision(6)}%`);
const formatShare = (value) => (Number.isFinite(value) ? `${(100 * value).toFixed(1)}%` : "–");
const capitalize = (text) => text[0].toUpperCase() + text.slice(1);
const dateName = (day) => new Date(day * 864e5).toISOString().slice(0, 10);
const dayName = (row) => dateName(data.days.day[row]);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const byId = (id) => document.getElementById(id);
const setText = (id, ...children) => byId(id).replaceChildren(...children.flat());

/** An open list closes if its options are replaced, so a refresh leaves equal ones alone. */
function setOptions(id, options, chosen) {
  const select = byId(id);
  const shown = [...select.options].map((option) => [option.value, option.text]);
  if (JSON.stringify(shown) !== JSON.stringify(options)) {
    select.replaceChildren(...options.map(([value, text]) => element("option", { value }, text)));
  }
  select.value = chosen;
}

function money(value) {
  if (Number.isNaN(value)) return "–";
  const digits = { minimumFractionDigits: 2, maximumFractionDigits: Math.abs(value) < 0.1 ? 6 : 2 };
  return value.toLocaleString("en-US", digits).replace("-", "−");
}

const change = (value) => signed(value, money(Math.abs(value)));
const withCurrency = (text) => (data.run.currency && text !== "–" ? `${text}\u00a0${data.run.currency}` : text);
const inCurrency = (title) => (data.run.currency ? `${title} (${data.run.currency})` : title);
const verdictWord = (lift, row) => data.verdicts[lift.verdict[row]];
const isWithheld = (lift, row) => verdictWord(lift, row) === "withheld";

/** The anytime interval, on which the verdict rests; or nothing. */
function intervalOf(lift, row) {
  return Number.isFinite(lift.low?.[row]) ? `${percent(lift.low[row])} to ${percent(lift.high[row])}` : "";
}

function clockIn(timeZone) {
  return new Intl.DateTimeFormat("sv-SE", { timeZone, dateStyle: "short", timeStyle: "medium" });
}

const moment = (milliseconds) => clock.format(milliseconds);
const zoneName = () => clock.resolvedOptions().timeZone;

/** The rows of data.days that are this publisher's, latest first. */
function daysOf(publisher) {
  const [start, length] = data.days.spans.subarray(2 * publisher);
  return Array.from({ length }, (_, i) => start + i);
}

/** Its own, with its incumbent first. */
const algorithmsOf = (publisher) => data.publishers.sets[data.publishers.set[publisher]];

/** Those that a day's field is laid out for. */
const algorithmsIn = (field, row) => data.days[`${field}Sets`][data.days[`${field}Set`][row]];

/** Reads the Avro longs of a day's field. Nothing is left if the page had no room for them. */
function longsOf(field, row) {
  const [bytes, ends] = [data.days[field], data.days[`${field}Ends`]];
  let at = ends[row];
  function long() {
    const negative = bytes[at] & 1;
    let size = (bytes[at] & 127) >> 1;
    for (let scale = 64; bytes[at++] > 127; scale *= 128) size += (bytes[at] & 127) * scale;
    return negative ? -size - 1 : size;
  }
  return { long, left: () => at < ends[row + 1] };
}

const hourOf = ([minute, revenue, baseline, ...traffic]) => ({
  start: minute * 6e4,
  revenue: revenue / data.micros,
  baseline: baseline / data.micros,
  traffic,
});

/** A lift record's hours, with traffic for `names`; schemas/lift.avsc gives the encoding. */
function hoursOf(row, names) {
  const { long, left } = longsOf("hours", row);
  const hours = [];
  while (left()) {
    const sums = [data.days.day[row] * 1440 + long(), long(), long()];
    const traffic = new Map(algorithmsIn("hours", row).map((name) => [name, long()]));
    hours.push(hourOf([...sums, ...names.map((name) => traffic.get(name) ?? 0)]));
  }
  return hours;
}

function hoursOverall() {
  const width = 3 + algorithms.length;
  return Array.from({ length: data.hours.length / width }, (_, i) => hourOf(data.hours.subarray(i * width, (i + 1) * width)));
}

/** A lift record's curve; docs/outputs.md gives the encoding. */
function binsOf(row) {
  const { long, left } = longsOf("curve", row);
  const [bins, names] = [[], algorithmsIn("curve", row)];
  for (let start = data.days.first[row]; left(); start = bins.at(-1).end) {
    const end = start + long();
    const bin = { start, end, switches: long() };
    if (bin.switches) {
      const time = end - long();
      const [to, rule, evidence, weight] = [long(), long(), long(), long() / data.micros];
      bin.last = { time, to, rule, evidence, weight, began: time - long() };
    }
    bin.served = names.map(long);
    bin.leads = names.slice(1).map(() => {
      const last = long();
      const peaks = [0, 1].map(() => [(last + long()) / data.micros, end - long()].reverse());
      return [...peaks.sort((a, b) => a[0] - b[0]), [end, last / data.micros]];
    });
    bins.push(bin);
  }
  return bins;
}
