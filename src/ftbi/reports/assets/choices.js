// The paper's figure: a day's leads, and what the policy chose.
"use strict";

const DASHES = ["solid", "dashed", "dotted"];
const LANE_LETTERS = 9;

/** Spans of [start, end, algorithm, share of the auctions]. A lone switch is placed exactly. */
function servedSpans(bins) {
  return bins.flatMap(({ start, end, switches, last, served }, i) => {
    const total = served.reduce((a, b) => a + b);
    if (switches !== 1) return served.flatMap((n, k) => (n ? [[start, end, k, n / total]] : []));
    let before = served.findIndex((n, k) => n && k !== last.to);
    if (before < 0 && i) before = bins[i - 1].last?.to ?? bins[i - 1].served.findIndex(Boolean);
    return [[start, last.time, before, 1], [last.time, end, last.to, 1]].filter((span) => span[2] >= 0);
  });
}

function whySwitched(names, { switches, last }) {
  const name = names[last.to];
  const [text, ifTied] = data.switchTexts[last.rule];
  const values = {
    name,
    weight: withCurrency(money(last.weight)),
    difference: `${withCurrency(money(Math.abs(last.weight)))} ${last.weight < 0 ? "less" : "more"}`,
    auctions: counted(last.evidence, data.round),
    began: moment(last.began),
  };
  const why = ((!last.weight && ifTied) || text).replace(/\{(\w+)\}/g, (whole, key) => values[key] ?? whole);
  const others = switches > 1 ? [`The last of ${count(switches)} switches close together.`] : [];
  return tip(`Would have switched to ${name} at ${moment(last.time)}`, why, ...others);
}

/** Short enough for a lane. Each keeps the letters at which it differs from the most similar name. */
function laneNames(names) {
  return names.map((name, i) => {
    if (name.length <= LANE_LETTERS) return name;
    const shared = (other) => [...Array(name.length + 1).keys()].find((at) => name[at] !== other[at]);
    const differsAt = Math.max(...names.filter((_, j) => j !== i).map(shared));
    const start = Math.min(differsAt < LANE_LETTERS - 1 ? 0 : differsAt - 2, name.length - LANE_LETTERS + 1);
    const end = start + LANE_LETTERS - 1;
    return `${start ? "…" : ""}${name.slice(start, end)}${end < name.length ? "…" : ""}`;
  });
}

const leadAt = (bin, k) => bin.leads[k - 1].at(-1)[1];

function describeBin(names, bin, drawn) {
  const leads = drawn.slice(1).map((k) => `${names[k]} − ${names[0]} so far: ${withCurrency(change(leadAt(bin, k)))}`);
  const chosen = `Chosen in ${counted(sum(bin.served), data.round)}: ${sharesLine(names, bin.served)}`;
  return tip(`${moment(bin.start).slice(11)} to ${moment(bin.end).slice(11)}`, ...leads, chosen);
}

function binColumns(names) {
  const challengers = [...names.keys()].slice(1);
  return [
    { title: "From", value: (bin) => moment(bin.start) },
    { title: "To", value: (bin) => moment(bin.end) },
    ...challengers.map((k) => ({ title: inCurrency(`Lead of ${names[k]} over ${names[0]}`), value: (bin) => leadAt(bin, k) })),
    ...names.map((name, k) => ({ title: `${capitalize(data.round)}s with ${name} chosen`, value: (bin) => bin.served[k] })),
    { title: "Switches", value: (bin) => bin.switches },
  ];
}

/** Round times on the wall clock, which is not the browser's own. */
function timeTicks(start, end) {
  const seconds = [1, 5, 15, 60, 300, 900, 3600, 10800, 21600].find((s) => (end - start) / s < 9000) ?? 21600;
  const step = seconds * 1000;
  const offset = (time) => Date.parse(`${moment(time).replace(" ", "T")}Z`) - Math.floor(time / 1000) * 1000;
  const ticks = [];
  for (let wall = Math.ceil((start + offset(start)) / step) * step; wall - offset(end) <= end; wall += step) {
    ticks.push(wall - offset(wall - offset(start)));
  }
  return { ticks, label: (time) => moment(time).slice(11, seconds < 60 ? 19 : 16) };
}

function drawCurve(names, bins) {
  const drawn = mostDrawn(names, bins.map((bin) => bin.served));
  const start = bins[0].start;
  const end = Math.max(bins.at(-1).end, start + 1000);
  const spans = servedSpans(bins).filter((span) => drawn.includes(span[2]));
  const lanes = 18 * drawn.length;
  const { ticks, label } = timeTicks(start, end);
  const bands = (grid, strength) => ({
    type: "custom",
    xAxisIndex: grid,
    yAxisIndex: grid,
    silent: true,
    z: 1,
    data: spans.map((span) => span.slice(0, 2)),
    encode: { x: [0, 1] },
    renderItem({ dataIndex, coordSys }) {
      const [from, to, k, share] = spans[dataIndex];
      const [x, right] = [from, to].map((t) => Math.round(coordSys.x + (coordSys.width * (t - start)) / (end - start)));
      const height = grid ? 14 : coordSys.height;
      const y = coordSys.y + (grid ? 18 * drawn.indexOf(k) + 2 : 0);
      const style = { fill: COLOURS[drawn.indexOf(k)], opacity: strength * share };
      return { type: "rect", shape: { x, y, width: Math.max(right - x, grid), height }, style };
    },
  });
  const lines = drawn.slice(1).map((k, i) => ({
    type: "line",
    name: `${names[k]} − ${names[0]}`,
    data: [[start, 0], ...bins.flatMap((bin) => bin.leads[k - 1])],
    symbol: "none",
    color: drawn.length > 2 ? COLOURS[i + 1] : "#1b2430",
    lineStyle: { width: 2, type: DASHES[i % DASHES.length] },
  }));
  const switched = bins.filter((bin) => bin.switches && drawn.includes(bin.last.to));
  const switches = {
    type: "scatter",
    xAxisIndex: 1,
    yAxisIndex: 1,
    symbol: "diamond",
    symbolSize: 11,
    itemStyle: { color: "#fff", borderColor: "#1b2430", borderWidth: 1.2, opacity: 1 },
    data: switched.map(({ last }) => [last.time, drawn.indexOf(last.to)]),
    tooltip: { formatter: ({ dataIndex }) => whySwitched(names, switched[dataIndex]) },
  };
  const time = { type: "value", min: start, max: end, splitLine: { show: false }, axisLine: { onZero: false } };
  const pointAt = ([{ axisValue }]) => describeBin(names, bins.find((bin) => axisValue <= bin.end) ?? bins.at(-1), drawn);
  const unit = data.run.currency ?? (data.run.cpm ? "money" : "the log's unit");
  offerTable("curve", binColumns(names), bins);
  showLegend("curve", [
    ...lines.map(({ name, color, lineStyle }) => ({ name, color, dashes: lineStyle.type })),
    ...drawn.map((k, i) => ({ name: `${names[k]} chosen`, color: COLOURS[i] })),
    { name: "a switch", color: "#1b2430", symbol: "◇" },
  ]);
  const sides = { left: 76, right: 16, outerBoundsMode: "none" };
  draw("curve", 330 + lanes, {
    tooltip: { formatter: pointAt },
    title: { text: `Lead so far that day, in ${unit}`, left: 0, top: 0, textStyle: { fontSize: 13, fontWeight: 600 } },
    grid: [{ ...sides, top: 36, height: 252, tooltip: { trigger: "axis" } }, { ...sides, top: 298, height: lanes }],
    xAxis: [
      { ...time, axisLine: { show: false }, axisTick: { show: false }, axisLabel: { show: false } },
      {
        ...time,
        gridIndex: 1,
        axisTick: { customValues: ticks },
        axisLabel: { customValues: ticks, formatter: label, hideOverlap: true },
      },
    ],
    yAxis: [
      { type: "value", axisLine: { show: false }, axisTick: { show: false }, axisLabel: { formatter: COMPACT.format } },
      {
        type: "category",
        gridIndex: 1,
        inverse: true,
        data: laneNames(drawn.map((k) => names[k])),
        axisLine: { show: false },
        axisTick: { show: false },
        axisLabel: { interval: 0, fontSize: 11 },
      },
    ],
    series: [bands(0, 0.2), bands(1, 0.9), ...lines, switches],
  });
  return drawn.length;
}
