// The page's text, tables and controls.
"use strict";

const PAGE_ROWS = 12;
const MARKS = { better: "▲\u00a0", worse: "▼\u00a0" };
const BASELINES = {
  incumbent: [`always ${algorithms[0]}`, `Always ${algorithms[0]}, the incumbent`],
  even: ["even split", "An even A/B split"],
  best: ["best in hindsight", "The best algorithm in hindsight"],
  ftl: ["FTL", "Follow-The-Leader (FTL)"],
  anh: ["ANH", "AdaNormalHedge (ANH)"],
};
const REVENUE = settings.split ? "Estimated revenue" : "Revenue";
const byId = (id) => document.getElementById(id);
const view = { sort: 1, descending: true, page: 0, publisher: -1, day: -1 };
const mismatched = new Set(data.mismatched);

function verdictOf(lift, row) {
  const word = data.verdicts[lift.verdict[row]];
  return element("span", { className: MARKS[word] ? word : "" }, (MARKS[word] ?? "") + word);
}

function intervalOf(lift, row, kind) {
  if (Number.isFinite(lift[kind][row])) return range(lift.value[row], lift[kind][row]);
  if (Number.isNaN(lift.value[row])) return "baseline earned nothing";
  return data.verdicts[lift.verdict[row]] === "same" ? "never differed" : "too little data";
}

function liftOf(lift, row) {
  const word = data.verdicts[lift.verdict[row]];
  const text = Number.isNaN(lift.value[row]) ? "n/a" : percent(lift.value[row]);
  const title = `Verdict: ${word}. Anytime interval: ${intervalOf(lift, row, "anytime")}`;
  return element("span", { className: MARKS[word] ? word : "", title }, (MARKS[word] ?? "") + text);
}

/** A column has a title, a row's cell, and perhaps a row's key to sort by. */
function sharedColumns(sums) {
  const rank = ["worse", "too little data", "same", "unclear", "better"];
  return [
    { title: "Auctions", key: (row) => sums.auctions[row], cell: (row) => count(sums.auctions[row]) },
    { title: "Selected", text: true, key: (row) => sums.selected[row], cell: (row) => algorithms[sums.selected[row]] },
    { title: REVENUE, key: (row) => sums.revenue[row], cell: (row) => money(sums.revenue[row]) },
    {
      title: `Verdict vs ${algorithms[0]}`,
      text: true,
      key: (row) => rank.indexOf(data.verdicts[sums.incumbent.verdict[row]]),
      cell: (row) => verdictOf(sums.incumbent, row),
    },
    ...Object.entries(BASELINES).map(([name, [short]]) => ({
      title: `Lift vs ${short}`,
      key: (row) => sums[name].value[row],
      cell: (row) => [liftOf(sums[name], row), element("small", {}, intervalOf(sums[name], row, "margin"))],
    })),
  ];
}

function fillTable(id, columns, rows, chosen) {
  const side = (column) => ({ className: column.text ? "text" : "" });
  const heads = columns.map((column) => element("th", { ...side(column), scope: "col" }, column.title));
  const lines = rows.map((row) => {
    const cells = columns.map((column) => element("td", side(column), ...[column.cell(row)].flat()));
    return element("tr", { className: row === chosen ? "chosen" : "" }, ...cells);
  });
  byId(id).replaceChildren(element("thead", {}, element("tr", {}, ...heads)), element("tbody", {}, ...lines));
  return heads;
}

function showTop() {
  byId("answer").textContent = data.answer;
  byId("assumptions").textContent = data.assumptions.join(" ");
  byId("warnings").append(...data.run.warnings.map((text) => element("li", {}, `Warning: ${text}.`)));
  if (data.advice) byId("warnings").append(element("li", { className: "advice" }, `${data.advice}.`));
  const { read, used, duplicate, rejected } = data.run.rows;
  const facts = {
    Policy: settings.policy === "auto" ? "auto" : "FTBI",
    Algorithms: algorithms.join(", "),
    "Learning restarts": settings.reset === "day" ? "each day" : "never",
    "Time zone": settings.timezone,
    Delay: `${count(settings.delay_seconds)} s`,
    ...(data.run.status === "stream" && { "Stream, so far": `lateness ${count(settings.lateness_seconds)} s` }),
    "Rows read": count(read),
    Used: count(used),
    Duplicated: count(duplicate),
    Rejected: count(rejected),
  };
  for (const [name, value] of Object.entries(facts)) {
    byId("facts").append(element("div", {}, element("dt", {}, name), element("dd", {}, value)));
  }
  const all = data.overall;
  const columns = [
    { title: `${data.policy} earned ${money(all.revenue[0])}. Compared with:`, text: true, cell: (name) => BASELINES[name][1] },
    { title: "Lift", cell: (name) => liftOf(all[name], 0) },
    { title: "Gain", cell: (name) => signed(data.gains[name], money(Math.abs(data.gains[name]))) },
    { title: "95% interval", cell: (name) => intervalOf(all[name], 0, "margin") },
    { title: "Anytime interval", cell: (name) => intervalOf(all[name], 0, "anytime") },
    { title: "Verdict", text: true, cell: (name) => verdictOf(all[name], 0) },
  ];
  fillTable("overall", columns, Object.keys(BASELINES));
  byId("rejected").hidden = !data.rejections.length;
  const reasons = [
    { title: "Reason", text: true, cell: (row) => row[0] },
    { title: "Rows", cell: (row) => count(row[1]) },
    { title: "First at", text: true, cell: (row) => `${row[2].split("/").slice(-2).join("/")}:${row[3]}` },
  ];
  fillTable("reasons", reasons, data.rejections);
}

const PUBLISHER_COLUMNS = [
  {
    title: "Publisher",
    text: true,
    key: (row) => row, // They come sorted by name.
    cell(row) {
      const onclick = () => {
        choosePublisher(row);
        byId("detail").scrollIntoView();
      };
      const name = element("button", { onclick, title: data.names[row], dir: "auto" }, data.names[row]);
      return mismatched.has(row) ? [name, element("small", { className: "worse" }, "sample-ratio mismatch")] : name;
    },
  },
  ...sharedColumns(data.publishers),
];

function listedPublishers() {
  const part = byId("filter").value.trim().toLowerCase();
  const verdict = byId("verdict").value;
  const { key } = PUBLISHER_COLUMNS[view.sort];
  const sign = view.descending ? -1 : 1;
  return [...data.names.keys()]
    .filter((row) => data.names[row].toLowerCase().includes(part))
    .filter((row) => !verdict || data.verdicts[data.publishers.incumbent.verdict[row]] === verdict)
    .sort((a, b) => Number.isNaN(key(a)) - Number.isNaN(key(b)) || sign * (key(a) - key(b)) || a - b);
}

function showPublishers(page) {
  view.page = page;
  const listed = listedPublishers();
  const first = page * PAGE_ROWS;
  const rows = listed.slice(first, first + PAGE_ROWS);
  fillTable("publishers", PUBLISHER_COLUMNS, rows, view.publisher).forEach((head, index) => {
    const onclick = () => {
      view.descending = view.sort === index ? !view.descending : index > 0;
      view.sort = index;
      showPublishers(0);
      byId("publishers").querySelectorAll("th button")[index].focus();
    };
    head.replaceChildren(element("button", { onclick }, head.textContent));
    if (index === view.sort) head.ariaSort = view.descending ? "descending" : "ascending";
  });
  byId("shown").textContent = rows.length
    ? `${count(first + 1)} to ${count(first + rows.length)} of ${counted(listed.length, "publisher")}`
    : "No publisher matches.";
  byId("previous").disabled = !page;
  byId("next").disabled = first + PAGE_ROWS >= listed.length;
  byId("previous").hidden = byId("next").hidden = listed.length <= PAGE_ROWS;
  for (const baseline of ["anh", "ftl"]) drawBoxes(baseline, rows);
}

const LEFT_OUT = "To keep this page small it was left out. `ftbi report DIR --publisher NAME` puts it in.";

function chooseDay(row) {
  const days = daysOf(view.publisher);
  view.day = row;
  byId("day").value = row;
  byId("later").disabled = row === days[0];
  byId("earlier").disabled = row === days.at(-1);
  byId("days").querySelector(".chosen")?.classList.remove("chosen");
  byId("days").tBodies[0].rows[row - days[0]].classList.add("chosen");
  const stretches = stretchesOf(row);
  byId("curve").hidden = !stretches.length;
  if (!stretches.length) {
    byId("curve-caption").textContent = `There is no curve for ${dayName(row)} here. ${LEFT_OUT}`;
    return;
  }
  const drawn = drawCurve(stretches);
  let who = algorithms.length === 2 ? algorithms[1] : "each algorithm";
  if (drawn < algorithms.length) who = `each of the ${drawn - 1} most served challengers`;
  byId("curve-caption").textContent =
    `How much more ${who} had earned than ${algorithms[0]} on ${dayName(row)} ` +
    `(${CLOCK.resolvedOptions().timeZone}): where a line rises, it is winning. Shading and the lanes show ` +
    `what was served, paler where that was mixed. The day had ${count(data.days.switches[row])} ` +
    `${data.days.switches[row] === 1 ? "switch" : "switches"}; point at a ◇ for the reason.`;
}

function choosePublisher(publisher) {
  view.publisher = publisher;
  showPublishers(view.page);
  const days = daysOf(publisher);
  const { selected, incumbent } = data.publishers;
  byId("detail").hidden = false;
  byId("detail-name").replaceChildren(element("bdi", {}, data.names[publisher]), ", day by day");
  byId("detail-summary").replaceChildren(
    `Serve ${algorithms[selected[publisher]]} now. Lift over always serving ${algorithms[0]}: `,
    liftOf(incumbent, publisher),
    ` (${intervalOf(incumbent, publisher, "margin")}).`,
    days.length ? "" : ` Its days are in lift.csv. ${LEFT_OUT}`,
  );
  byId("detail-days").hidden = !days.length;
  if (!days.length) return;
  byId("day").replaceChildren(...days.map((row) => element("option", { value: row }, dayName(row))));
  const day = { title: "Day", text: true, cell: (row) => element("button", { onclick: () => chooseDay(row) }, dayName(row)) };
  fillTable("days", [day, ...sharedColumns(data.days)], days);
  chooseDay(days[0]);
}

showTop();
byId("verdict").append(...data.verdicts.map((word) => element("option", {}, word)));
byId("filter").oninput = byId("verdict").onchange = () => showPublishers(0);
byId("previous").onclick = () => showPublishers(view.page - 1);
byId("next").onclick = () => showPublishers(view.page + 1);
byId("day").onchange = () => chooseDay(Number(byId("day").value));
byId("earlier").onclick = () => chooseDay(view.day + 1);
byId("later").onclick = () => chooseDay(view.day - 1);
if (data.names.length) choosePublisher(listedPublishers()[0]);
else showPublishers(0);
