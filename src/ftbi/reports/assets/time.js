// Revenue, lift and the share of traffic by day and by hour; and a forecast's next 24 hours.
"use strict";

const STEPS = { day: "by day", hour: "by hour", clock: "by hour of the day" };
const HOURS_SHOWN = 14 * 24;
const MAX_BARS = 100;
const MAX_GAPS = 5000;
const PANEL = { left: 62, right: 14, outerBoundsMode: "none" };
const orGap = (value) => (Number.isFinite(value) ? value : null);

/** A period has a label, and if it had auctions its revenue, lift and traffic. */
function withGaps(periods, step, label) {
  const [first, last] = [periods[0].start, periods.at(-1).start];
  const at = new Map(periods.map((period) => [period.start, period]));
  if ((last - first) / step <= MAX_GAPS && periods.every(({ start }) => (start - first) % step === 0)) {
    periods = Array.from({ length: (last - first) / step + 1 }, (_, i) => at.get(first + i * step) ?? { start: first + i * step });
  }
  return periods.map((period) => ({ ...period, label: label(period.start) }));
}

function byDay(names, results, rows) {
  const width = results.traffic.length / results.day.length;
  const periods = rows.map((row) => ({
    start: results.day[row],
    revenue: results.revenue[row],
    lift: results.primary.value[row],
    interval: [results.primary.low[row], results.primary.high[row]],
    verdict: verdictWord(results.primary, row),
    traffic: [...results.traffic.subarray(row * width, row * width + names.length)],
  }));
  return withGaps(periods, 1, dateName);
}

function byHourOfDay(hours) {
  const periods = Array.from({ length: 24 }, (_, hour) => ({ label: `${String(hour).padStart(2, "0")}:00` }));
  for (const { start, revenue, baseline, traffic } of hours) {
    const period = periods[Number(moment(start).slice(-8, -6))];
    period.revenue = (period.revenue ?? 0) + revenue;
    period.baseline = (period.baseline ?? 0) + baseline;
    period.traffic = traffic.map((auctions, k) => auctions + (period.traffic?.[k] ?? 0));
  }
  return periods;
}

/** Charts one above another, over the same labels. A panel has a title, a height, an axis and series. */
function drawPanels(id, labels, panels, describe) {
  let top = 0;
  const tops = panels.map((panel) => (top += 44 + panel.height) - panel.height - 12);
  const last = panels.length - 1;
  showLegend(id, panels[last].series.filter((series) => series.name));
  draw(id, top + 18, {
    title: panels.map(({ title }, i) => ({ text: title, left: 0, top: tops[i] - 30, textStyle: { fontSize: 13, fontWeight: 600 } })),
    grid: panels.map(({ height }, i) => ({ ...PANEL, top: tops[i], height })),
    axisPointer: { link: [{ xAxisIndex: "all" }] },
    tooltip: { trigger: "axis", formatter: ([{ dataIndex }]) => describe(dataIndex) },
    xAxis: panels.map((_, i) => ({
      type: "category",
      gridIndex: i,
      data: labels,
      axisLine: { lineStyle: { color: "#8a94a1" } },
      axisLabel: { show: i === last, hideOverlap: true, color: "#566170" },
    })),
    yAxis: panels.map(({ axis }, i) => ({ gridIndex: i, splitNumber: 3, ...axis })),
    series: panels.flatMap(({ series }, i) => series.map((each) => ({ ...each, xAxisIndex: i, yAxisIndex: i }))),
  });
}

function filled(values, color, options) {
  const area = { type: "line", step: "middle", symbol: "none", lineStyle: { width: 0 }, areaStyle: { opacity: 1 } };
  const shape = values.length > MAX_BARS ? area : { type: "bar", barCategoryGap: "12%", barMaxWidth: 90 };
  return { ...shape, data: values.map(orGap), color, silent: true, ...options };
}

function sharesPanel(names, title, traffics) {
  const series = mostDrawn(names, traffics).map((k, i) => {
    const shares = traffics.map((traffic) => traffic && traffic[k] / sum(traffic));
    return filled(shares, COLOURS[i], { name: names[k], stack: "all" });
  });
  return { title, height: 70, axis: { min: 0, max: 1, interval: 0.5, axisLabel: { formatter: (v) => `${100 * v}%` } }, series };
}

function whiskers(intervals, color) {
  return {
    type: "custom",
    silent: true,
    data: intervals.map((ends, i) => [i, ...(ends ?? [NaN, NaN]).map(orGap)]),
    encode: { x: 0, y: [1, 2] },
    renderItem(_, api) {
      if (!Number.isFinite(api.value(1))) return null;
      const [[x1, y1], [x2, y2]] = [1, 2].map((end) => api.coord([api.value(0), api.value(end)]));
      return { type: "line", shape: { x1, y1, x2, y2 }, style: { stroke: color, lineWidth: 2, opacity: 0.55 } };
    },
  };
}

function periodColumns({ names, baseline }) {
  return [
    { title: "Period", value: (period) => period.label },
    { title: inCurrency(revenueName()), value: (period) => period.revenue },
    { title: `Lift vs ${baseline}`, value: (period) => liftValue(period.lift) },
    ...["from", "to"].map((end, i) => ({ title: `Interval ${end}`, value: (period) => liftValue(period.interval?.[i]) })),
    { title: "Verdict", value: (period) => period.verdict },
    ...names.map((name, k) => ({ title: `${data.noun === "period" ? "Thousandths of a period" : `${capitalize(data.noun)}s`} with ${name}`, value: (period) => period.traffic?.[k] })),
  ];
}

/** `changes` has a list of sentences for each period. */
function drawPeriods(id, subject, periods, changes) {
  const { names, baseline } = subject;
  offerTable(id, periodColumns(subject), periods);
  const lifts = periods.map((period) => orGap(period.lift));
  const dots = { type: "line", data: lifts, color: "#1b2430", symbol: "circle", showAllSymbol: true, silent: true };
  const small = { symbolSize: periods.length > MAX_BARS ? 3 : 6, lineStyle: { width: periods.length > 4 * MAX_BARS ? 0 : 1 } };
  const revenue = filled(periods.map((period) => period.revenue), "#8a9bb0");
  const lift = {
    title: `Lift vs ${baseline}`,
    height: 100,
    axis: { axisLabel: { formatter: roundPercent } },
    series: [whiskers(periods.map((period) => period.interval), "#1b2430"), { ...dots, ...small }],
  };
  const traffics = periods.map((period) => period.traffic);
  const shares = sharesPanel(names, data.labels.shares, traffics);
  const panels = [
    { title: inCurrency(revenueName()), height: 80, axis: { axisLabel: { formatter: COMPACT.format } }, series: [revenue] },
    ...(lifts.some((value) => value !== null) ? [lift] : []),
    ...(traffics.some((traffic) => traffic && sum(traffic)) ? [shares] : []),
  ];
  for (const [i, panel] of panels.entries()) panel.series.push(...changeMarks(changes, i === 0));
  drawPanels(id, periods.map((period) => period.label), panels, (i) => {
    const { label, revenue, lift, interval, verdict, traffic } = periods[i];
    if (!traffic) return tip(label, `No ${data.noun}s`);
    const range = Number.isFinite(interval?.[0]) ? ` (${interval.map(percent).join(" to ")})` : "";
    const lifted = Number.isFinite(lift) ? [`Lift ${percent(lift)}${range}${verdict ? `, ${verdict}` : ""}`] : [];
    const shares = sum(traffic) ? [`${data.noun === "period" ? "Shares" : counted(sum(traffic), data.noun)}: ${sharesLine(names, traffic)}`] : [];
    return tip(label, `${revenueName()}: ${withCurrency(money(revenue))}`, ...lifted, ...shares, ...changes[i]);
  });
}

/**
 * `subject` has the algorithms' `names`, the `baseline` in words, and the `history`. `days` are periods.
 * Where the total's verdict is withheld, no part of it gets a lift either.
 */
function showTime(id, subject, chosen, days, hours, withheld, whyNoHours) {
  const steps = hours.length ? Object.keys(STEPS) : ["day"];
  const step = steps.includes(chosen) ? chosen : days.length > 3 || !hours.length ? "day" : "hour";
  setOptions(`${id}-step`, steps.map((each) => [each, STEPS[each]]), step);
  const lifted = (period) => ({ ...period, lift: period.baseline > 0 ? period.revenue / period.baseline - 1 : NaN });
  const span = (some) => [...new Set([some[0], some.at(-1)].map(({ start }) => moment(start).slice(0, -9)))].join(" to ");
  let [periods, when, how] = [days, `Days are in ${zoneName()}.`, "A line through a day's lift is its interval; a day without one gets no verdict."];
  if (step !== "day") {
    const some = step === "hour" ? withGaps(hours.slice(-HOURS_SHOWN), 36e5, (start) => moment(start).slice(-14, -3)).slice(-HOURS_SHOWN) : hours;
    periods = (step === "hour" ? some : byHourOfDay(hours)).map(lifted);
    [when, how] = [`Hours in ${zoneName()}, ${span(some)}.`, "The lift of a single hour is noisy, and has no verdict."];
  }
  const changes = changesIn(periods, step, subject.history);
  if (changes.some((some) => some.length)) when += " A dashed line marks a change to the test.";
  showHistory(`${id}-history`, subject.history);
  if (withheld) {
    periods = periods.map(({ label, revenue, traffic }) => ({ label, revenue: data.earned ? revenue : NaN, traffic }));
    how = "There is no chart of the lift, as its verdict is withheld.";
  }
  setText(`${id}-caption`, `${when} ${how} ${hours.length ? "" : whyNoHours}`);
  drawPeriods(id, subject, periods, changes);
}

/** `position` is the publisher's index in data.nextDays. */
function drawNextDay(position) {
  const { starts, leads, margins, shares, sets } = data.nextDays;
  const [names, first] = [sets[position], 24 * sum(sets.slice(0, position).map((set) => set.length))];
  const hours = Array.from({ length: 24 }, (_, hour) => {
    const slice = (values) => [...values.subarray(first + hour * names.length).subarray(0, names.length)];
    return { start: starts[24 * position + hour], leads: slice(leads), margins: slice(margins), shares: slice(shares) };
  });
  const drawn = mostDrawn(names, hours.map((hour) => hour.shares));
  const range = (hour, k) => [-1, 1].map((side) => hour.leads[k] + side * 1.96 * hour.margins[k]);
  const lines = drawn.slice(1).flatMap((k, i) => [
    whiskers(hours.map((hour) => range(hour, k)), COLOURS[i + 1]),
    { type: "line", data: hours.map((hour) => hour.leads[k]), color: COLOURS[i + 1], symbol: "circle", silent: true },
  ]);
  const panels = [
    { title: `Forecast lead over ${names[0]}`, height: 120, axis: { axisLabel: { formatter: roundPercent } }, series: lines },
    sharesPanel(names, data.labels.nextShares, hours.map((hour) => hour.shares)),
  ];
  const columns = (title, field) => names.map((name, k) => ({ title: `${title} ${name}`, value: (hour) => liftValue(field(hour, k)) }));
  offerTable("forecast", [
    { title: "Hour", value: (hour) => moment(hour.start).slice(0, -3) },
    ...columns("Lead of", (hour, k) => hour.leads[k]).slice(1),
    ...["Low", "High"].flatMap((end, i) => columns(`${end} lead of`, (hour, k) => range(hour, k)[i]).slice(1)),
    ...columns("Share of", (hour, k) => hour.shares[k]),
  ], hours);
  drawPanels("forecast", hours.map((hour) => moment(hour.start).slice(-8, -3)), panels, (i) => {
    const hour = hours[i];
    const lead = (k) => `${names[k]} ${percent(hour.leads[k])} (${range(hour, k).map(percent).join(" to ")})`;
    return tip(moment(hour.start).slice(0, -3), ...drawn.slice(1).map(lead), `Shares: ${sharesLine(names, hour.shares)}`);
  });
  byId("forecast-caption").textContent =
    `From ${moment(hours[0].start).slice(0, -3)} (${zoneName()}), the hour of the latest ${data.round}. ` +
    "A lead is a fraction of the publisher's mean revenue, and the line through it is the forecast's own 95% range. " +
    `It is no verdict, and changes as ${data.round}s come.`;
}
