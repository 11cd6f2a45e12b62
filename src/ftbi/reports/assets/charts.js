// The paper's figures, drawn with Apache ECharts.
"use strict";

// Okabe and Ito's colours. Dashes and labelled lanes say the same without them.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#b8a800"];
const DASHES = ["solid", [7, 3], [2, 2], [10, 3, 2, 3]];
const charts = {};

function draw(id, height, option) {
  const node = document.getElementById(id);
  node.style.height = `${height}px`;
  const chart = (charts[id] ??= echarts.init(node, null, { renderer: "svg" }));
  chart.resize();
  chart.setOption({ animation: false, tooltip: { confine: true, trigger: "item" }, ...option }, true);
  fitForPrint(node);
}

function fitForPrint(node) {
  if (!node.clientWidth) return;
  node.querySelector("svg").setAttribute("viewBox", `0 0 ${node.clientWidth} ${node.clientHeight}`);
}

window.addEventListener("resize", () => {
  if (matchMedia("print").matches) return;
  for (const chart of Object.values(charts)) {
    chart.resize();
    fitForPrint(chart.getDom());
  }
});

const tip = (title, ...lines) =>
  element("div", { className: "tip" }, element("b", {}, title), ...lines.map((line) => element("div", {}, line)));

function quantile(sorted, share) {
  const position = (sorted.length - 1) * share;
  const below = Math.floor(position);
  return sorted[below] + (sorted[Math.ceil(position)] - sorted[below]) * (position - below);
}

function drawBoxes(baseline, publishers) {
  const boxes = publishers.flatMap((publisher) => {
    const lifts = daysOf(publisher).map((row) => data.days[baseline].value[row]);
    const sorted = Float64Array.from(lifts.filter(Number.isFinite)).sort();
    const value = [0.1, 0.25, 0.5, 0.75, 0.9].map((share) => quantile(sorted, share));
    return sorted.length ? [{ name: data.names[publisher], days: sorted.length, value }] : [];
  });
  const describe = ({ dataIndex }) => {
    const { name, days, value } = boxes[dataIndex];
    const [p10, p25, median, p75, p90] = value.map(percent);
    return tip(name, `Median of ${counted(days, "day")}: ${median}`, `Box: ${p25} to ${p75}`, `Whiskers: ${p10} to ${p90}`);
  };
  draw(`box-${baseline}`, 50 + 30 * Math.max(boxes.length, 1), {
    grid: { left: 4, right: 24, top: 8, bottom: 28 },
    xAxis: { axisLabel: { hideOverlap: true, formatter: roundPercent } },
    yAxis: {
      type: "category",
      inverse: true,
      data: boxes.map((box) => box.name),
      axisLabel: { width: 130, overflow: "truncate", interval: 0 },
    },
    series: {
      type: "boxplot",
      data: boxes.map((box) => box.value),
      itemStyle: { color: "#d6e9f5", borderColor: COLOURS[0], borderWidth: 1.5 },
      tooltip: { formatter: describe },
    },
  });
}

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

function whySwitched({ switches, last }) {
  const name = algorithms[last.to];
  const [text, ifTied] = data.switchTexts[last.rule];
  const values = {
    name,
    weight: money(last.weight),
    difference: `${money(Math.abs(last.weight))} ${last.weight < 0 ? "less" : "more"}`,
    auctions: counted(last.evidence, "auction"),
    began: moment(last.began),
  };
  const why = ((!last.weight && ifTied) || text).replace(/\{(\w+)\}/g, (whole, key) => values[key] ?? whole);
  const others = switches > 1 ? [`The last of ${count(switches)} switches close together.`] : [];
  return tip(`Switched to ${name} at ${moment(last.time)}`, why, ...others);
}

/** The incumbent and those with most traffic, as many as there are colours. */
function mostDrawn(traffics) {
  const totals = algorithms.map((_, k) => sum(traffics.map((traffic) => traffic?.[k] || 0)));
  const challengers = [...totals.keys()].slice(1).sort((a, b) => totals[b] - totals[a]);
  return [0, ...challengers.slice(0, COLOURS.length - 1).sort((a, b) => a - b)];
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

function drawCurve(bins) {
  const drawn = mostDrawn(bins.map((bin) => bin.served));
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
    name: `${algorithms[k]} − ${algorithms[0]}`,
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
    tooltip: { formatter: ({ dataIndex }) => whySwitched(switched[dataIndex]) },
  };
  const time = { type: "value", min: start, max: end, splitLine: { show: false }, axisLine: { onZero: false } };
  const sides = { left: 70, right: 16, outerBoundsMode: "none" };
  draw("curve", 330 + lanes, {
    legend: { top: 0, type: "scroll", data: lines.map((line) => line.name), show: lines.length > 1 },
    grid: [{ ...sides, top: 28, height: 260 }, { ...sides, top: 298, height: lanes }],
    xAxis: [
      { ...time, show: false },
      {
        ...time,
        gridIndex: 1,
        axisTick: { customValues: ticks },
        axisLabel: { customValues: ticks, formatter: label, hideOverlap: true },
      },
    ],
    yAxis: [
      { type: "value", axisLine: { show: false }, axisTick: { show: false } },
      {
        type: "category",
        gridIndex: 1,
        inverse: true,
        data: drawn.map((k) => algorithms[k]),
        axisLine: { show: false },
        axisTick: { show: false },
        axisLabel: { width: 62, overflow: "truncate", interval: 0 },
      },
    ],
    series: [bands(0, 0.2), bands(1, 0.9), ...lines, switches],
  });
  return drawn.length;
}
