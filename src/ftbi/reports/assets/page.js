// The page's text and controls.
"use strict";

const PAGE_ROWS = 12;
const ACTIONS = ["keep switching", "serve one and stop", "wait", "mend the log"];
const FAULTS = ["", "sample-ratio mismatch", "draws repeat", "draws may repeat"];
const CERTAINTY = {
  better: "A clear gain",
  worse: "A clear loss",
  unclear: "Could be chance",
  same: "No difference",
  "too little data": "Too little data",
  withheld: "Cannot be judged",
};
const NO_HOURS = "An earlier release summed these days, and kept no hours.";
const view = { sort: 1, descending: true, page: 0, publisher: -1, day: -1, rows: [] };
const isWithheld = (results, row) => verdictWord(results.primary, row) === "withheld";

function showTop() {
  const { primary, gain, revenue } = data.overall;
  const withheld = isWithheld(data.overall, 0);
  byId("answer").textContent = data.answer;
  byId("money-title").textContent = withheld ? "Money gained or lost" : gain[0] < 0 ? "Money lost" : "Money gained";
  byId("money").append(withheld ? "Unknown" : marked(primary, 0, change(gain[0]), false));
  const against = Number.isNaN(primary.value[0]) ? "Against" : `${percent(primary.value[0])} against`;
  const outOf = withheld ? "" : `, out of ${money(revenue[0])} ${data.earned ? "earned" : data.labels.revenueIs}`;
  const unit = "In the log's own unit. If that is CPM, as in Prebid's logs, divide by 1,000.";
  byId("money-note").append(`${against} always serving ${incumbent}${outOf}. `, element("small", {}, unit));
  byId("sure").append(marked(primary, 0, CERTAINTY[verdictWord(primary, 0)]));
  byId("sure-note").textContent = data.certainty;
  const advice = capitalize(adviceWord(data.overall, 0));
  const reason = adviceSentence(data.overall, 0).slice(advice.length + 2);
  byId("advice").textContent = advice;
  byId("advice-note").append(`${capitalize(reason)} `, element("small", {}, data.byPublisher));
  byId("cards").classList.toggle("fix-log", ACTIONS[data.overall.advice.action[0]] === "mend the log");

  const { read, rejected } = data.run.rows;
  const lost = rejected ? [`${count(rejected)} of ${counted(read, "row")} could not be used; the reasons are at the foot of the page`] : [];
  byId("warnings").append(...[...data.run.warnings, ...lost].map((text) => element("li", {}, `Warning: ${text}.`)));
  if (data.tip) byId("warnings").append(element("li", { className: "tip-line" }, `${data.tip}.`));
  byId("secondary").textContent = data.secondary.join(" ");
  byId("assumptions").textContent = data.assumptions.join(" ");
}

function showRun() {
  const { read, used, duplicate, rejected } = data.run.rows;
  const facts = {
    Policy: settings.policy === "ftbi" ? "FTBI" : settings.policy,
    Algorithms: algorithms.join(", "),
    "Learning restarts": data.resetsDaily ? "each day" : "never",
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
  byId("not-auctions").textContent = data.notAuctions;
  byId("rejected").hidden = !data.rejections.length;
  const reasons = [
    { title: "Why rows were rejected", text: true, render: (row) => row[0] },
    { title: "Rows", render: (row) => count(row[1]) },
    { title: "First at", text: true, render: (row) => `${row[2].split("/").slice(-2).join("/")}:${row[3]}` },
  ];
  fillTable("reasons", reasons, data.rejections);
}

function showOverall() {
  const all = data.overall;
  const leftOut = data.run.publishers_left_out;
  const without = leftOut ? ` This table and the charts below leave out ${counted(leftOut, "publisher")} with a faulty log.` : "";
  fillAlgorithms("algorithms", all.algorithms, 0);
  byId("algorithms-note").textContent = data.labels.algorithmsNote + without;
  const dates = [...data.dates.day.keys()].filter((row) => data.dates.auctions[row]);
  showTime("time", byDay(data.dates, dates), hoursOverall(), isWithheld(all, 0), NO_HOURS);

  byId("policies-title").textContent = `${capitalize(data.policy)} ${data.labels.policiesTitle}`;
  byId("policies-note").textContent = data.labels.policiesNote;
  const columns = [
    { title: "Compared with", text: true, render: (name) => BASELINES[name][1] },
    { title: "Lift", render: (name) => liftColumn("", policyLift(all, name), false).render(0) },
    { title: "Verdict", text: true, render: (name) => verdictOf(policyLift(all, name), 0) },
  ];
  fillTable("overall", columns, Object.keys(BASELINES));
}

function showPools() {
  const pools = data.run.pools;
  const publishers = [...data.names.keys()].filter((row) => verdictWord(data.publishers.primary, row) === "too little data").length;
  const size = (row) => [pools[row].pool, element("small", {}, counted(pools[row].publishers, "publisher"))];
  byId("small").hidden = !pools.length;
  byId("pools-note").textContent =
    `${count(publishers)} of ${count(data.names.length)} publishers have too little data for a verdict of their own. ` +
    "A pool has all the publishers of its size. Its verdict is about its total, and need not hold for each publisher in it.";
  fillTable("pools", [{ title: "Publishers with", text: true, render: size }, ...mainColumns(data.pools)], [...pools.keys()]);
}

const NAME_COLUMN = {
  title: "Publisher",
  text: true,
  key: (row) => row, // They come sorted by name.
  render(row) {
    const onclick = () => {
      choosePublisher(row);
      byId("detail").scrollIntoView();
    };
    const name = element("button", { onclick, title: data.names[row], dir: "auto" }, data.names[row]);
    const fault = FAULTS[data.publishers.fault[row]];
    return fault ? [name, element("small", { className: "worse" }, fault)] : name;
  },
};
const FEW_COLUMNS = [NAME_COLUMN, ...mainColumns(data.publishers)];
const ALL_COLUMNS = [...FEW_COLUMNS, ...moreColumns(data.publishers)];

function listedPublishers() {
  const part = byId("filter").value.trim().toLowerCase();
  const [verdict, action] = [byId("verdict").value, byId("action").value];
  const { key } = ALL_COLUMNS[view.sort];
  const sign = view.descending ? -1 : 1;
  return [...data.names.keys()]
    .filter((row) => data.names[row].toLowerCase().includes(part))
    .filter((row) => !verdict || verdictWord(data.publishers.primary, row) === verdict)
    .filter((row) => !action || ACTIONS[data.publishers.advice.action[row]] === action)
    .sort((a, b) => Number.isNaN(key(a)) - Number.isNaN(key(b)) || sign * (key(a) - key(b)) || a - b);
}

function showBoxes() {
  if (byId("spread").open) for (const baseline of ["anh", "ftl"]) drawBoxes(baseline, view.rows);
}

function showPublishers(page) {
  const listed = listedPublishers();
  const first = page * PAGE_ROWS;
  const more = byId("all-columns").checked;
  Object.assign(view, { page, rows: listed.slice(first, first + PAGE_ROWS) });
  byId("publishers").classList.toggle("more", more);
  fillTable("publishers", more ? ALL_COLUMNS : FEW_COLUMNS, view.rows, view.publisher).forEach((head, index) => {
    const onclick = () => {
      view.descending = view.sort === index ? !view.descending : index > 0;
      view.sort = index;
      showPublishers(0);
      byId("publishers").querySelectorAll("th button")[index].focus();
    };
    head.replaceChildren(element("button", { onclick }, head.textContent));
    if (index === view.sort) head.ariaSort = view.descending ? "descending" : "ascending";
  });
  byId("shown").textContent = view.rows.length
    ? `${count(first + 1)} to ${count(first + view.rows.length)} of ${counted(listed.length, "publisher")}`
    : "No publisher matches.";
  byId("previous").disabled = !page;
  byId("next").disabled = first + PAGE_ROWS >= listed.length;
  byId("previous").hidden = byId("next").hidden = listed.length <= PAGE_ROWS;
  showBoxes();
}

function chooseDay(row) {
  const days = daysOf(view.publisher);
  view.day = row;
  byId("day").value = row;
  byId("later").disabled = row === days[0];
  byId("earlier").disabled = row === days.at(-1);
  byId("days").querySelector(".chosen")?.classList.remove("chosen");
  byId("days").tBodies[0].rows[row - days[0]].classList.add("chosen");
  const bins = binsOf(row);
  byId("curve").hidden = !bins.length;
  if (!bins.length) {
    byId("curve-caption").textContent = `There is no curve for ${dayName(row)} here. ${LEFT_OUT}`;
    return;
  }
  const drawn = drawCurve(bins);
  let who = algorithms.length === 2 ? algorithms[1] : "each algorithm";
  if (drawn < algorithms.length) who = `each of the ${drawn - 1} most served challengers`;
  byId("curve-caption").textContent =
    `How much more ${who} ${data.labels.hadEarned} than ${incumbent} on ${dayName(row)} ` +
    `(${CLOCK.resolvedOptions().timeZone}): where a line rises, it is winning. Shading and the lanes show ` +
    `what ${data.policy} chose, paler where that was mixed. The day had ${count(data.days.switches[row])} ` +
    `${data.days.switches[row] === 1 ? "switch" : "switches"}${data.days.switches[row] ? "; point at a ◇ for the reason" : ""}.`;
}

function summaryOf(publisher) {
  const { primary, revenue, auctions, selected, pool } = data.publishers;
  const interval = intervalOf(primary, publisher);
  const lift = isWithheld(data.publishers, publisher) ? [] : [liftOf(primary, publisher, false), interval ? ` (${interval}), ` : ", "];
  const pooled = pool[publisher] < 0 || verdictWord(primary, publisher) !== "too little data" ? [] : [
    ` Pooled with others that have ${data.run.pools[pool[publisher]].pool}, the verdict is `,
    verdictOf(data.pools.primary, pool[publisher]),
    `, and the advice is to ${adviceWord(data.pools, pool[publisher])}.`,
  ];
  return [
    `${REVENUE}: ${money(revenue[publisher])} in ${counted(auctions[publisher], "auction")}. Lift over always serving ${incumbent}: `,
    ...lift,
    verdictOf(primary, publisher),
    `. After the latest auction, ${data.policy} selected ${algorithms[selected[publisher]]}. `,
    element("b", {}, adviceSentence(data.publishers, publisher)),
    ...pooled,
  ];
}

function choosePublisher(publisher) {
  view.publisher = publisher;
  showPublishers(view.page);
  const days = daysOf(publisher);
  const position = data.publishers.tableIndex[publisher];
  byId("detail").hidden = false;
  byId("detail-name").replaceChildren(element("bdi", {}, data.names[publisher]));
  byId("detail-summary").replaceChildren(...summaryOf(publisher), days.length ? "" : ` Its days are in lift.csv. ${LEFT_OUT}`);
  byId("detail-algorithms").hidden = position < 0;
  if (position >= 0) fillAlgorithms("detail-algorithms", data.publishers.algorithms, position);
  showNextDay(publisher);
  byId("detail-days").hidden = !days.length;
  if (!days.length) return;
  const earliestFirst = days.toReversed();
  const whyNoHours = days[0] + 1 < data.days.hoursEnds.length ? NO_HOURS : `There is no chart by hour here. ${LEFT_OUT}`;
  showTime("detail-time", byDay(data.days, earliestFirst), earliestFirst.flatMap(hoursOf), isWithheld(data.publishers, publisher), whyNoHours);
  byId("day").replaceChildren(...days.map((row) => element("option", { value: row }, dayName(row))));
  const day = { title: "Day", text: true, render: (row) => element("button", { onclick: () => chooseDay(row) }, dayName(row)) };
  byId("days").className = "more";
  fillTable("days", [day, ...mainColumns(data.days), ...moreColumns(data.days)], days);
  chooseDay(days[0]);
}

showTop();
showRun();
byId("verdict").append(...data.verdicts.map((word) => element("option", {}, word)));
byId("action").append(...ACTIONS.map((word) => element("option", {}, word)));
byId("filter").oninput = byId("verdict").onchange = byId("action").onchange = () => showPublishers(0);
byId("all-columns").onchange = () => showPublishers(view.page);
byId("previous").onclick = () => showPublishers(view.page - 1);
byId("next").onclick = () => showPublishers(view.page + 1);
byId("day").onchange = () => chooseDay(Number(byId("day").value));
byId("earlier").onclick = () => chooseDay(view.day + 1);
byId("later").onclick = () => chooseDay(view.day - 1);
byId("spread").ontoggle = showBoxes;
if (data.names.length) {
  showOverall();
  showPools();
  choosePublisher(listedPublishers()[0]);
} else {
  for (const node of document.querySelectorAll(".with-auctions")) node.hidden = true;
}
