// What the page says of all its publishers together: the first screen, the A/B table and the run.
"use strict";

const CERTAINTY = {
  better: "A clear gain",
  worse: "A clear loss",
  unclear: "Could be chance",
  same: "No difference",
  "too little data": "Too little data",
  withheld: "Cannot be judged",
};
const RIVALS = {
  ftl: "Follow-The-Leader, which picks whatever has earned most so far",
  anh: "AdaNormalHedge, which mixes the algorithms by recent results",
};
const NO_HOURS = "An earlier release summed these days, and kept no hours.";

const gainPerDay = () => data.overall.gain[0] / data.run.days;

function showHeading() {
  const { first_day: first, last_day: last, days, currency } = data.run;
  const named = data.names.length === 1 || (!data.operator && data.names.length <= 3);
  const who = named ? data.names.join(", ") : counted(data.names.length, "publisher");
  const dates = first === last ? first : `${first} to ${last}, ${counted(Number(days.toFixed(1)), "day")} of traffic`;
  document.title = `Lift report: ${who}`;
  setText("who", element("bdi", {}, who));
  setText("period", first ? `${dates} (${settings.timezone})${currency ? `, in ${currency}` : ""}` : "");
  setText("answer", data.answer);
  const { read, rejected } = data.run.rows;
  const when = data.ranged ? ", counting rejected rows of all days" : "";
  const lost = rejected ? [`${count(rejected)} of ${counted(read, "row")} could not be used${when}; the reasons are at the foot of the page.`] : [];
  setText("warnings", [...data.warnings, ...lost].map((text) => element("li", {}, `Warning: ${text}`)));
  setText("secondary", data.secondary.join(" "));
  setText("assumptions", data.assumptions.join(" "));
}

function showMoney() {
  const { primary, gain } = data.overall;
  const withheld = isWithheld(primary, 0);
  setText("money-title", data.earned ? "What the split gained or lost" : `What ${data.policy} would have gained or lost`);
  setText("money", withheld ? "Unknown" : marked(primary, 0, withCurrency(change(gain[0])), false));
  const perDay = element("b", {}, `${withCurrency(change(gainPerDay()))} a day`);
  const lift = Number.isNaN(primary.value[0]) ? "," : `, or ${percent(primary.value[0])},`;
  const against = `${lift} against ${withCurrency(money(baselineOf(data.overall, 0)))} for always serving ${incumbent}.`;
  const unit = element("small", {}, data.run.cpm ? "" : "In the log's own unit. If that is a CPM, divide by 1,000.");
  setText("money-note", withheld ? `Against always serving ${incumbent}.` : [perDay, against], unit);
  setText("sure", marked(primary, 0, CERTAINTY[verdictWord(primary, 0)]));
  setText("sure-note", data.certainty);
}

function showAdvice() {
  const { advice } = data.overall;
  setText("advice", capitalize(advice.words[0]));
  setText("advice-note", `${capitalize(advice.reasons[0])}. ${advice.values[0]}`);
  byId("cards").classList.toggle("fix-log", data.run.advice === "mend the log");
}

/** Pairs of an algorithm and how many publishers it is selected for, the commonest first. */
function selections() {
  const counts = data.choices.map((name) => [name, 0]);
  for (const k of data.publishers.selected) counts[k][1]++;
  return counts.filter(([, publishers]) => publishers).sort((a, b) => b[1] - a[1]);
}

function showPolicy() {
  const [selected, policy] = [selections(), capitalize(data.policy)];
  const counts = selected.slice(0, 3).map(([name, publishers]) => `${name} for ${count(publishers)}`);
  setText("selected", selected.length === 1 ? selected[0][0] : counts.join(", ") + (selected.length > 3 ? ", and others" : ""));
  const doubt = isWithheld(data.overall.ftl, 0) ? " It rests on estimates that this log cannot support." : "";
  setText("selected-note", `${policy}'s choice after ${data.names.length > 1 ? "each publisher's" : "the"} latest ${data.round}.${doubt}`);
  for (const [name, rival] of Object.entries(RIVALS)) {
    const lift = data.overall[name];
    const verdict = [verdictWord(lift, 0), intervalOf(lift, 0)].filter(Boolean).join(", ");
    setText(name, liftOf(lift, 0), " ", element("small", {}, verdict));
    setText(`${name}-note`, `${policy}${data.earned ? ", by estimate," : ""} against ${rival}.`);
  }
}

function offerFirstScreen() {
  const all = data.overall;
  const constant = (title, value) => ({ title, value: () => value });
  const rivals = Object.keys(RIVALS).flatMap((name) => [
    liftColumn(`Lift over ${name.toUpperCase()}`, all[name]),
    verdictColumn(all[name], `Verdict over ${name.toUpperCase()}`),
  ]);
  const withFaulty = [
    constant("Publishers left out", data.run.publishers_left_out),
    constant(inCurrency("Earned, with those left out"), ((data.run.earned ?? NaN) * 1e6) / data.micros),
  ];
  const columns = [
    constant("First day", data.run.first_day),
    constant("Last day", data.run.last_day),
    constant("Days", data.run.days),
    ...(data.run.publishers_left_out ? withFaulty : []),
    ...mainColumns(all),
    constant(inCurrency("Gain a day"), gainPerDay()),
    numberColumn(inCurrency("Worth a day"), all.advice.worth),
    numberColumn(inCurrency("Waiting costs a day"), all.advice.waitingCost),
    ...selections().map(([name, publishers]) => constant(`Publishers with ${name} selected`, publishers)),
    ...rivals,
    ...(data.earned ? [liftColumn("Lift vs even split", all.earnedEven), liftColumn(`${capitalize(data.policy)}, estimated, vs always ${incumbent}`, all.incumbent)] : []),
  ];
  offerTable("summary", columns, [0]);
}

function showRun() {
  const { read, used, duplicate, rejected } = data.run.rows;
  const { operator } = data;
  const facts = {
    Policy: settings.policy === "ftbi" ? "FTBI" : settings.policy,
    Algorithms: algorithms.join(", "),
    "Learning restarts": data.resetsDaily ? "each day" : "never",
    "Time zone": settings.timezone,
    Delay: `${count(settings.delay_seconds)} s`,
    ...(data.run.status === "stream" && { "Stream, so far": `lateness ${count(settings.lateness_seconds)} s` }),
    ...(data.run.cpm && { Amounts: "money, converted from CPM" }),
    ...(operator && { "Rows read": count(read) }),
    "Rows used": count(used),
    Duplicated: count(duplicate),
    ...(operator && { Rejected: count(rejected) }),
  };
  setText("facts", Object.entries(facts).map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));
  setText("not-auctions", operator?.notAuctions ?? "Rows of the log that could not be read are in none of these figures.");
  byId("rejected").hidden = !operator?.rejections.length;
  byId("operator").hidden = !operator?.notes.length;
  if (!operator) return;
  setText("notes", operator.notes.map((text) => element("li", {}, text.replace(/\.?$/, "."))));
  const reasons = [
    textColumn("Why rows were rejected", (row) => row[0]),
    { title: "Rows", render: (row) => count(row[1]) },
    textColumn("First at", (row) => `${row[2].split("/").slice(-2).join("/")}:${row[3]}`),
  ];
  fillTable("reasons", reasons, operator.rejections);
}

function showComparisons() {
  const all = data.overall;
  const faulty = data.run.publishers_left_out;
  const without = faulty ? ` This table and the charts below leave out ${counted(faulty, "publisher")} with a faulty log.` : "";
  fillAlgorithms("algorithms", all.algorithms, 0);
  setText("algorithms-note", data.labels.algorithmsNote + without);
  setText("policies-title", `${capitalize(data.policy)} ${data.labels.policiesTitle}`);
  setText("policies-note", data.labels.policiesNote);
  const names = Object.keys(baselines());
  const field = (name) => names.map((baseline) => policyLift(all, baseline)[name][0]);
  const lifts = Object.fromEntries(Object.keys(all.primary).map((name) => [name, field(name)]));
  const columns = [textColumn("Compared with", (row) => baselines()[names[row]][1]), liftColumn("Lift", lifts, false), verdictColumn(lifts)];
  fillTable("overall", columns, [...names.keys()]);
}

function showPools() {
  const pools = data.run.pools;
  const publishers = [...data.names.keys()].filter((row) => verdictWord(data.publishers.primary, row) === "too little data").length;
  const size = textColumn("Publishers with", (row) => pools[row].pool, {
    parts: [{ title: "Publishers", value: (row) => pools[row].publishers }],
    render: (row) => [pools[row].pool, element("small", {}, counted(pools[row].publishers, "publisher"))],
  });
  byId("small").hidden = !pools.length;
  setText(
    "pools-note",
    `${count(publishers)} of ${count(data.names.length)} publishers have too little data for a verdict of their own. ` +
      "A pool has all the publishers of its size. Its verdict is about its total, and each publisher keeps its own advice.",
  );
  fillTable("pools", [size, ...mainColumns(data.pools)], [...pools.keys()]);
}

function showSummary() {
  for (const show of [showMoney, showAdvice, showPolicy, offerFirstScreen, showComparisons, showPools]) show();
}

function showOverallTime() {
  const dates = [...data.dates.day.keys()].filter((row) => data.dates.auctions[row]);
  const baseline = data.days.isPast.some(Boolean) ? "the incumbent of the time" : `always ${incumbent}`;
  const subject = { names: algorithms, baseline, history: data.history.overall };
  showTime("time", subject, view.step, byDay(algorithms, data.dates, dates), hoursOverall(), isWithheld(data.overall.primary, 0), NO_HOURS);
}
