// The tables' columns. A column has a title, a function that renders a row, and perhaps a sort key.
"use strict";

const MARKS = { better: "▲\u00a0", worse: "▼\u00a0" };
const VERDICT_RANKS = ["worse", "withheld", "too little data", "same", "unclear", "better"];
const BASELINES = {
  incumbent: [`always ${incumbent}`, `Always ${incumbent}, the incumbent`],
  even: ["even split", "An even A/B split"],
  best: ["best in hindsight", "The best algorithm in hindsight"],
  ftl: ["FTL", "Follow-The-Leader (FTL)"],
  anh: ["ANH", "AdaNormalHedge (ANH)"],
};
const REVENUE = data.earned ? "Earned" : data.labels.revenue;

const policyLift = (results, baseline) => results[baseline] ?? results.primary;
const adviceWord = ({ advice }, row) => advice.words[advice.code[row]];
const adviceSentence = ({ advice }, row) => advice.sentences[advice.code[row]];

function marked(lift, row, text, mark = true) {
  const word = verdictWord(lift, row);
  return element("span", { className: MARKS[word] ? word : "", title: word }, (mark && MARKS[word] ? MARKS[word] : "") + text);
}

const verdictOf = (lift, row) => marked(lift, row, verdictWord(lift, row));
const liftOf = (lift, row, mark) => marked(lift, row, Number.isNaN(lift.value[row]) ? "–" : percent(lift.value[row]), mark);

function liftColumn(title, lift, mark = true) {
  const render = (row) => [liftOf(lift, row, mark), element("small", {}, intervalOf(lift, row))];
  return { title, key: (row) => lift.value[row], render };
}

function verdictColumn(lift) {
  const key = (row) => VERDICT_RANKS.indexOf(verdictWord(lift, row));
  return { title: "Verdict", text: true, wrap: true, key, render: (row) => verdictOf(lift, row) };
}

function numberColumn(title, values, format, wide = true) {
  return { title, wide, key: (row) => values[row], render: (row) => format(values[row]) };
}

/** The few columns that every table of results has. */
function mainColumns(results) {
  const advice = {
    title: "Advice",
    text: true,
    wrap: true,
    key: (row) => results.advice.code[row],
    render: (row) => element("span", { title: adviceSentence(results, row) }, adviceWord(results, row)),
  };
  return [
    numberColumn(REVENUE, results.revenue, money),
    numberColumn("Gain", results.gain, change),
    liftColumn(`Lift vs always ${incumbent}`, results.primary, false),
    verdictColumn(results.primary),
    ...(results.advice ? [advice] : []),
  ];
}

function moreColumns(results) {
  const subject = data.earned ? `${capitalize(data.policy)}, estimated,` : "Lift";
  return [
    numberColumn("Auctions", results.auctions, count),
    { ...numberColumn("Selected", results.selected, (k) => algorithms[k]), text: true },
    ...(data.earned ? [liftColumn("Lift vs even split", results.earnedEven)] : []),
    ...Object.keys(BASELINES)
      .filter((name) => results[name])
      .map((name) => liftColumn(`${subject} vs ${BASELINES[name][0]}`, results[name])),
  ];
}

function fillTable(id, columns, rows, chosen) {
  const styled = (column) => ({ className: ["text", "wide", "wrap"].filter((name) => column[name]).join(" ") });
  const heads = columns.map((column) => element("th", { ...styled(column), scope: "col" }, column.title));
  const lines = rows.map((row) => {
    const cells = columns.map((column) => element("td", styled(column), ...[column.render(row)].flat()));
    return element("tr", { className: row === chosen ? "chosen" : "" }, ...cells);
  });
  byId(id).replaceChildren(element("thead", {}, element("tr", {}, ...heads)), element("tbody", {}, ...lines));
  return heads;
}

/** The A/B table at one position in `table`, which has a value for each position and algorithm. */
function fillAlgorithms(id, table, position) {
  const first = position * algorithms.length;
  const rows = algorithms.map((_, k) => first + k);
  const all = sum(rows.map((row) => table.traffic[row]));
  const ofChallengers = (column, otherwise) => ({ ...column, render: (row) => (row > first ? column.render(row) : otherwise) });
  const traffic = (row) => [formatShare(table.traffic[row] / all), element("small", {}, all ? counted(table.traffic[row], "auction") : "")];
  const columns = [
    { title: "Algorithm", text: true, render: (row) => element("bdi", {}, algorithms[row - first]) },
    { title: data.labels.traffic, render: traffic },
    numberColumn("Revenue per 1,000 auctions", table.perThousand, money, false),
    numberColumn("Fill rate", table.filled, formatShare, false),
    ofChallengers(liftColumn(`Lift vs ${incumbent}`, table.lift), ""),
    { ...ofChallengers(verdictColumn(table.lift), ""), wide: true },
  ];
  fillTable(id, columns, rows);
}
