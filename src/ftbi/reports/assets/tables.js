// The tables' columns. A column has a title, `render` for a row's cell and `value` for a download.
// One that can be sorted has an `id` for the address, and a `key` if its value is not a number.
"use strict";

const MARKS = { better: "▲\u00a0", worse: "▼\u00a0" };
const VERDICT_RANKS = ["worse", "withheld", "too little data", "same", "unclear", "better"];

const baselines = () => ({
  incumbent: [`always ${incumbent}`, algorithms.includes(incumbent) ? `Always ${incumbent}, the incumbent` : "Always each publisher's incumbent"],
  even: ["even split", "An even A/B split"],
  best: ["best in hindsight", "The best algorithm in hindsight"],
  ftl: ["FTL", "Follow-The-Leader (FTL)"],
  anh: ["ANH", "AdaNormalHedge (ANH)"],
});
const revenueName = () => (data.earned ? "Earned" : data.labels.revenue);
const policyLift = (results, baseline) => results[baseline] ?? results.primary;
const baselineOf = ({ revenue, gain, baseline }, row) => baseline?.[row] ?? Number((revenue[row] - gain[row]).toPrecision(14));
const adviceWord = ({ advice }, row) => advice.words[advice.code[row]];
const adviceReason = ({ advice }, row) => advice.reasons[advice.code[row]];

function marked(lift, row, text, mark = true) {
  const word = verdictWord(lift, row);
  return element("span", { className: MARKS[word] ? word : "", title: word }, (mark && MARKS[word] ? MARKS[word] : "") + text);
}

const verdictOf = (lift, row) => marked(lift, row, verdictWord(lift, row));
const liftOf = (lift, row, mark) => marked(lift, row, Number.isNaN(lift.value[row]) ? "–" : percent(lift.value[row]), mark);
const textColumn = (title, value, more) => ({ title, text: true, wrap: true, value, render: (row) => element("bdi", {}, value(row)), ...more });

function liftColumn(title, lift, mark = true) {
  const ends = lift.low ? Object.entries({ from: lift.low, to: lift.high }) : [];
  return {
    title,
    value: (row) => liftValue(lift.value[row]),
    parts: ends.map(([end, values]) => ({ title: `${title}, interval ${end}`, value: (row) => liftValue(values[row]) })),
    render: (row) => [liftOf(lift, row, mark), element("small", {}, intervalOf(lift, row))],
  };
}

function verdictColumn(lift, title = "Verdict") {
  const key = (row) => VERDICT_RANKS.indexOf(verdictWord(lift, row));
  return textColumn(title, (row) => verdictWord(lift, row), { id: "verdict", key, render: (row) => verdictOf(lift, row) });
}

function numberColumn(title, values, format, more) {
  return { title, value: (row) => values[row], render: (row) => format(values[row]), ...more };
}

function adviceColumn(results, title = "Advice") {
  const render = (row) => element("span", { title: capitalize(adviceReason(results, row)) }, adviceWord(results, row));
  return textColumn(title, (row) => adviceWord(results, row), { id: "advice", key: (row) => results.advice.code[row], render });
}

/** The few columns that every table of results has. */
function mainColumns(results, against = incumbent) {
  const baseline = { title: inCurrency(`Always ${against}`), value: (row) => baselineOf(results, row) };
  return [
    numberColumn(inCurrency(revenueName()), results.revenue, money, { id: "revenue", wide: true }),
    numberColumn(inCurrency("Gain"), results.gain, change, { id: "gain", parts: [baseline] }),
    { ...liftColumn(`Lift vs always ${against}`, results.primary, false), id: "lift" },
    verdictColumn(results.primary, data.earned ? "Verdict on the split" : "Verdict"),
    ...(results.advice ? [{ ...adviceColumn(results), wide: true }] : []),
  ];
}

function moreColumns(results) {
  const subject = data.earned ? `${capitalize(data.policy)}, estimated,` : "Lift";
  return [
    numberColumn(`${capitalize(data.noun)}s`, results.auctions, count, { id: "auctions" }),
    textColumn("Selected", (row) => data.choices[results.selected[row]], { id: "selected", key: (row) => results.selected[row] }),
    ...(data.earned ? [{ ...liftColumn("Lift vs even split", results.earnedEven), id: "earned-even" }] : []),
    ...Object.entries(baselines())
      .filter(([id]) => results[id])
      .map(([id, [name]]) => ({ ...liftColumn(`${subject} vs ${name}`, results[id]), id })),
  ];
}

/** The download has `all` the rows, of which `rows` are on this page of the table. */
function fillTable(id, columns, rows, { chosen, all = rows } = {}) {
  const styled = (column) => ({ className: ["text", "wide", "wrap"].filter((name) => column[name]).join(" ") });
  const heads = columns.map((column) => element("th", { ...styled(column), scope: "col" }, column.heading ?? column.title));
  const lines = rows.map((row) => {
    const cells = columns.map((column) => element("td", styled(column), ...[column.render(row)].flat()));
    return element("tr", { className: row === chosen ? "chosen" : "" }, ...cells);
  });
  const focusable = () => [...byId(id).querySelectorAll("a, button")];
  const focused = focusable().indexOf(document.activeElement);
  setText(id, element("thead", {}, element("tr", {}, ...heads)), element("tbody", {}, ...lines));
  focusable()[focused]?.focus({ preventScroll: true });
  offerTable(id, columns, all);
  return heads;
}

/** The rows of the algorithms that ran at one position of a table, which has `width` rows for each. */
const rowsAt = (table, position) =>
  Array.from({ length: table.width }, (_, k) => position * table.width + k).filter((row) => table.columns[row] >= 0);

/** The A/B table's columns. A position's first row is its incumbent. */
function comparisonColumns(table, against) {
  const all = (row) => sum(rowsAt(table, Math.floor(row / table.width)).map((each) => table.traffic[each]));
  const isCompared = (row) => row % table.width > 0 && !Number.isNaN(table.from?.[row]);
  const ofChallengers = (column) => ({
    ...column,
    render: (row) => (isCompared(row) ? column.render(row) : ""),
    value: (row) => (isCompared(row) ? column.value(row) : ""),
  });
  return [
    textColumn("Algorithm", (row) => algorithms[table.columns[row]]),
    {
      title: data.labels.traffic,
      value: (row) => table.traffic[row] / all(row),
      parts: [numberColumn(`${capitalize(data.noun)}s`, table.traffic)],
      render: (row) => [formatShare(table.traffic[row] / all(row)), element("small", {}, all(row) ? counted(Math.round(table.traffic[row]), data.noun) : "")],
    },
    numberColumn(inCurrency(`Revenue per 1,000 ${data.round === "period" ? "request" : "auction"}s`), table.perThousand, money),
    numberColumn("Fill rate", table.filled, formatShare, { value: (row) => liftValue(table.filled[row]) }),
    ofChallengers(liftColumn(`Lift vs ${against}`, table.lift)),
    { ...ofChallengers(verdictColumn(table.lift)), wide: true },
  ];
}

function fillAlgorithms(id, table, position) {
  const rows = rowsAt(table, position);
  const period = textColumn("Compared", (row) => (Number.isNaN(table.from[row]) ? "" : periodOf(table.from[row], table.until[row])));
  fillTable(id, [...comparisonColumns(table, algorithms[table.columns[rows[0]]]), ...(table.from ? [period] : [])], rows);
}
