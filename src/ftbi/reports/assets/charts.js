// What all charts share, and the box plots. They are drawn with Apache ECharts.
"use strict";

// Okabe and Ito's colours. Dashes and labelled lanes say the same without them.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#b8a800"];
const COMPACT = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });
const PRINT_WIDTH = 860; // Scaled to A4, a chart's text then has the size of the print's.
const charts = {};

function draw(id, height, option) {
  const node = byId(id);
  node.style.height = `${height}px`;
  const chart = (charts[id] ??= echarts.init(node, null, { renderer: "svg" }));
  chart.resize();
  const tooltip = { confine: true, trigger: "item", className: "tooltip", ...option.tooltip };
  chart.setOption({ animation: false, ...option, tooltip }, true);
  makeScalable(chart);
}

/** A chart that is hidden keeps nothing of what it showed for another publisher. */
function discard(id) {
  charts[id]?.dispose();
  delete charts[id];
}

function makeScalable(chart) {
  chart.getDom().querySelector("svg").setAttribute("viewBox", `0 0 ${chart.getWidth()} ${chart.getHeight()}`);
}

function resizeCharts(width) {
  for (const chart of Object.values(charts)) {
    chart.dispatchAction({ type: "updateAxisPointer", currTrigger: "leave" });
    chart.resize({ width: width(chart), height: parseFloat(chart.getDom().style.height) });
    chart.getZr().flush();
    makeScalable(chart);
  }
}

const fitScreen = () => matchMedia("print").matches || resizeCharts(() => "auto");
const fitPaper = () => resizeCharts((chart) => PRINT_WIDTH / (chart.getDom().closest(".pair") ? 2 : 1));

/** In HTML, so that long names wrap. An item has a name, a colour, and for a line its dashes. */
function showLegend(id, items) {
  const entries = items.map(({ name, color, dashes, symbol }) => {
    const key = element("span", { className: symbol ? "symbol" : dashes ? "line" : "swatch" }, symbol ?? "");
    key.style.color = color;
    if (dashes) key.style.borderTopStyle = dashes;
    return element("li", {}, key, element("bdi", {}, name));
  });
  setText(`${id}-legend`, entries);
}

const tip = (title, ...lines) =>
  element("div", { className: "tip" }, element("b", {}, title), ...lines.map((line) => element("div", {}, line)));

/** The incumbent and those with most traffic, as many as there are colours. */
function mostDrawn(names, traffics) {
  const totals = names.map((_, k) => sum(traffics.map((traffic) => traffic?.[k] || 0)));
  const challengers = [...totals.keys()].slice(1).sort((a, b) => totals[b] - totals[a]);
  return [0, ...challengers.slice(0, COLOURS.length - 1).sort((a, b) => a - b)];
}

const sharesLine = (names, traffic) => mostDrawn(names, [traffic]).map((k) => `${names[k]} ${formatShare(traffic[k] / sum(traffic))}`).join(", ");

function quantile(sorted, share) {
  const position = (sorted.length - 1) * share;
  const below = Math.floor(position);
  return sorted[below] + (sorted[Math.ceil(position)] - sorted[below]) * (position - below);
}

function drawBoxes(baseline, publishers) {
  const boxes = publishers.flatMap((publisher) => {
    if (isWithheld(data.publishers[baseline], publisher)) return [];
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
  const quantiles = ["10%", "25%", "Median", "75%", "90%"].map((title, i) => ({ title, value: (box) => liftValue(box.value[i]) }));
  offerTable(`box-${baseline}`, [{ title: "Publisher", value: (box) => box.name }, { title: "Days", value: (box) => box.days }, ...quantiles], boxes);
  const lines = Math.max(2, ...boxes.map((box) => Math.ceil(box.name.length / 16)));
  draw(`box-${baseline}`, 50 + 15 * lines * Math.max(boxes.length, 1), {
    grid: { left: 4, right: 24, top: 8, bottom: 28 },
    xAxis: { axisLabel: { hideOverlap: true, formatter: roundPercent } },
    yAxis: {
      type: "category",
      inverse: true,
      data: boxes.map((box) => box.name),
      axisLabel: { width: 130, overflow: "breakAll", interval: 0 },
    },
    series: {
      type: "boxplot",
      data: boxes.map((box) => box.value),
      itemStyle: { color: "#d6e9f5", borderColor: COLOURS[0], borderWidth: 1.5 },
      tooltip: { formatter: describe },
    },
  });
}
