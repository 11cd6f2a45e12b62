// One publisher: its advice, its days, and what the policy chose.
"use strict";

/** Its index, or -1 if the address names one that is not in the report. */
const chosenPublisher = () => data.names.indexOf(view.publisher || data.names[0]);

const hasPast = (days) => days.some((row) => data.days.isPast[row]);

function summaryOf(publisher) {
  const { primary, revenue, gain, auctions, selected, pool, ftl, anh } = data.publishers;
  const interval = intervalOf(primary, publisher);
  const lift = isWithheld(primary, publisher) ? [] : [`${withCurrency(change(gain[publisher]))}, or `, liftOf(primary, publisher, false), interval ? ` (${interval}), ` : ", "];
  const pooled = pool[publisher] < 0 || verdictWord(primary, publisher) !== "too little data" ? [] : [
    ` For all publishers with ${data.run.pools[pool[publisher]].pool} together, the verdict is `,
    verdictOf(data.pools.primary, pool[publisher]),
    ".",
  ];
  const rivals = isWithheld(ftl, publisher) ? [] : [` Its ${data.earned ? "estimated " : ""}lift is `, liftOf(ftl, publisher), " over FTL and ", liftOf(anh, publisher), " over ANH."];
  return [
    `${revenueName()}: ${withCurrency(money(revenue[publisher]))} in ${counted(auctions[publisher], data.noun)}. Against always serving ${algorithmsOf(publisher)[0]}: `,
    ...[...lift, verdictOf(primary, publisher), ".", ...pooled],
    ` After the latest ${data.round}, ${data.policy} selected ${data.choices[selected[publisher]]}.`,
    ...rivals,
  ];
}

function adviceFor(publisher) {
  const { worth, waitingCost, ladder } = data.publishers.advice;
  const about = (amounts) => `about ${withCurrency(money(amounts[publisher]))} a day`;
  return [
    element("b", {}, `${capitalize(adviceWord(data.publishers, publisher))}:`),
    ` ${adviceReason(data.publishers, publisher)}.`,
    worth[publisher] > 0 ? ` That is worth ${about(worth)} over ${algorithmsOf(publisher)[0]} alone.` : "",
    waitingCost[publisher] > 0 && waitingCost[publisher] !== worth[publisher] ? ` ${actionOf(publisher) === "wait" ? "Waiting" : "Not acting on it"} costs ${about(waitingCost)}. ${remedyOf(publisher)}` : "",
    ladder[publisher] ? ` ${extension(ladder[publisher])}.` : "",
  ];
}

/** Shows a figure with its chart, or with only a caption that says why it has none. */
function showFigure(id, whyNot) {
  byId(id).closest("figure").classList.toggle("empty", Boolean(whyNot));
  if (whyNot) {
    discard(id);
    setText(`${id}-caption`, whyNot);
  }
  return !whyNot;
}

/** The policy's choices and its forecast rest on the same estimates as its lifts. */
const whyWithheld = (publisher) => isWithheld(data.publishers.ftl, publisher) && "There is no chart here, as this log cannot support the estimates.";

function showNextDay(publisher) {
  byId("detail-forecast").hidden = !data.nextDays?.publishers.length;
  if (byId("detail-forecast").hidden) return;
  const position = data.nextDays.publishers.indexOf(publisher);
  const missing = position < 0 && `There is no forecast for this publisher here. ${data.ranged ? "" : leftOut()}`;
  if (showFigure("forecast", whyWithheld(publisher) || missing)) drawNextDay(position);
}

function showChoices(publisher, days) {
  const row = days.find((each) => dayName(each) === view.day) ?? days[0];
  setText("choices-title", `What ${data.policy} would have chosen, and why`);
  setOptions("day", days.map((each) => [dayName(each), dayName(each)]), dayName(row));
  for (const [button, to] of Object.entries({ earlier: row + 1, later: row - 1 })) {
    Object.assign(byId(button), { disabled: !days.includes(to), onclick: () => go({ day: dayName(to) }) });
  }
  const render = (each) => element("button", { onclick: () => go({ day: dayName(each) }) }, dayName(each));
  fillTable("days", [textColumn("Day", dayName, { wrap: false, render }), ...mainColumns(data.days, hasPast(days) ? "the day's incumbent" : algorithmsOf(publisher)[0]), ...moreColumns(data.days)], days, { chosen: row });

  const [bins, names] = [binsOf(row), algorithmsIn("curve", row)];
  const pinned = names.length === 1 && `There is no curve for ${dayName(row)}, as ${names[0]} was pinned for most of it.`;
  if (!showFigure("curve", whyWithheld(publisher) || pinned || (!bins.length && `There is no curve for ${dayName(row)} here. ${leftOut()}`))) return;
  const [drawn, switches] = [drawCurve(names, bins), data.days.switches[row]];
  let who = names.length === 2 ? names[1] : "each algorithm";
  if (drawn < names.length) who = `each of the ${drawn - 1} most chosen challengers`;
  setText(
    "curve-caption",
    `How much more ${who} ${data.labels.hadEarned} than ${names[0]} on ${dayName(row)} (${zoneName()}): where a line rises, it is ` +
      `winning. Shading and the lanes show the choices of ${data.policy}, paler where they were mixed. It would have switched ` +
      `${counted(switches, "time")} that day. ${data.labels.choicesNote}`,
    data.segments ? ` This is the day's largest segment, ${data.days.curveSegments[data.days.curveSegment[row]]}; the switches are of all segments.` : "",
    !data.segments && data.round === data.noun && sum(bins.flatMap((bin) => bin.served)) < data.days.auctions[row] ? " The day had several phases, and this is its longest." : "",
    element("span", { className: "hint" }, switches ? " Point at a ◇ for the reason." : ""),
  );
}

function showDetail() {
  const publisher = chosenPublisher();
  setText("detail-name", element("bdi", {}, data.names[publisher] ?? view.publisher));
  byId("detail-body").hidden = publisher < 0;
  if (publisher < 0) return setText("detail-summary", "This report has no publisher of that name.");
  const [days, position] = [daysOf(publisher), data.publishers.tableIndex[publisher]];
  setText("detail-summary", summaryOf(publisher), days.length ? "" : ` Its days are in lift.csv. ${leftOut()}`);
  setText("detail-advice", adviceFor(publisher));
  byId("detail-table").hidden = position < 0;
  if (position >= 0) fillAlgorithms("detail-algorithms", data.publishers.algorithms, position);
  showSegments(publisher);
  showPhases(publisher);
  showNextDay(publisher);
  byId("detail-days").hidden = !days.length;
  if (!days.length) return;
  showChoices(publisher, days);
  if (data.names.length === 1) return; // Its charts over time are the page's own.
  const earliestFirst = days.toReversed();
  const whyNoHours = days[0] + 1 < data.days.hoursEnds.length ? NO_HOURS : `There is no chart by hour here. ${leftOut()}`;
  const withheld = isWithheld(data.publishers.primary, publisher);
  const names = algorithmsOf(publisher);
  const subject = { names, baseline: hasPast(days) ? "the incumbent of the time" : `always ${names[0]}`, history: data.history.publishers[publisher] ?? [] };
  const hours = earliestFirst.flatMap((row) => hoursOf(row, names));
  showTime("detail-time", subject, view["publisher-step"], byDay(names, data.days, earliestFirst), hours, withheld, whyNoHours);
}
