// sweep.html: lift against delay, for the chosen baseline.
"use strict";

const baselines = JSON.parse(byId("data").textContent);
const SYMBOLS = [["circle", "●"], ["rect", "■"], ["triangle", "▲"], ["diamond", "◆"]];
const TEXT_COLUMNS = new Set(["policy", "reset", "verdict"]);

/** A line of lifts and its error bars. Each series is shifted a little, so that bars stay apart. */
function sweepSeries([name, points], index, all, delays) {
  const [color, shift] = [COLOURS[index], 0.05 * (index - (all.length - 1) / 2)];
  const describe = ({ dataIndex }) => {
    const [value, low, high] = points[dataIndex];
    const interval = low === null ? "No interval" : `${percent(low)} to ${percent(high)}`;
    return tip(`${name} --delay ${delays[dataIndex]}`, percent(value), interval);
  };
  const bars = points.flatMap(([, low, high], x) => [[x + shift, low], [x + shift, high], [x + shift, null]]);
  const line = { type: "line", color };
  return [
    { ...line, data: bars, symbol: "rect", symbolSize: [9, 1.5], silent: true, lineStyle: { width: 1.5 } },
    {
      ...line,
      name,
      data: points.map(([value], x) => [x + shift, value]),
      symbol: SYMBOLS[index % SYMBOLS.length][0],
      symbolSize: 9,
      tooltip: { formatter: describe },
    },
  ];
}

function showSweep() {
  const { delays, series, table } = baselines[byId("baseline").value];
  const lines = Object.entries(series);
  const ticks = { customValues: [...delays.keys()] };
  draw("sweep", 380, {
    grid: { left: 4, right: 16, top: 16, bottom: 48 },
    xAxis: {
      name: "Delay",
      nameLocation: "middle",
      nameGap: 28,
      min: -0.5,
      max: delays.length - 0.5,
      axisLine: { onZero: true },
      axisTick: { show: false },
      axisLabel: { ...ticks, formatter: (x) => delays[x] },
      splitLine: { show: false },
    },
    yAxis: { axisLine: { show: false }, axisTick: { show: false }, axisLabel: { formatter: roundPercent } },
    series: lines.flatMap((line, index) => sweepSeries(line, index, lines, delays)),
  });
  showLegend("sweep", lines.map(([name], i) => ({ name, color: COLOURS[i], symbol: SYMBOLS[i % SYMBOLS.length][1] })));
  const [heading, ...rows] = table;
  const row = (tag, cells) =>
    element("tr", {}, ...cells.map((text, i) => element(tag, { className: TEXT_COLUMNS.has(heading[i]) ? "text" : "" }, text)));
  setText("points", element("thead", {}, row("th", heading.map(capitalize))), element("tbody", {}, ...rows.map((cells) => row("td", cells))));
}

setOptions("baseline", Object.entries(baselines).map(([name, { title }]) => [name, title]), "incumbent");
byId("baseline").addEventListener("change", showSweep);
addEventListener("resize", fitScreen);
addEventListener("beforeprint", fitPaper);
addEventListener("afterprint", () => setTimeout(fitScreen));
showSweep();
