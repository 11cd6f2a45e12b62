// A test that changed: when algorithms joined, left, changed or were pinned, and each phase's results.
"use strict";

const MAX_LABELLED_CHANGES = 8;
const LABEL_LETTERS = 24;

const minuteOf = (milliseconds) => moment(milliseconds).slice(0, -3);
const periodOf = (first, last) => `${minuteOf(first)} to ${minuteOf(last)}`;

/** For each of a chart's periods, the changes in it. `history` has pairs of a time and a sentence. */
function changesIn(periods, step, history) {
  const isIn = {
    day: ({ label }, time) => moment(time).startsWith(label),
    hour: ({ start }, time) => start <= time && time < start + 36e5,
    clock: () => false,
  }[step];
  return periods.map((period) => history.filter(([time]) => isIn(period, time)).map(([, text]) => text));
}

/** A series of dashed lines, or none. Labels are drawn on the chart, so braces would be read as a template. */
function changeMarks(changes, labelled) {
  const marked = [...changes.keys()].filter((i) => changes[i].length);
  const text = ([first, ...more]) => (first.length > LABEL_LETTERS ? `${first.slice(0, LABEL_LETTERS - 1)}…` : first) + (more.length ? ` +${more.length}` : "");
  const label = { show: labelled && marked.length <= MAX_LABELLED_CHANGES, fontSize: 11, color: "#1b2430", formatter: ({ dataIndex }) => text(changes[marked[dataIndex]]) };
  const markLine = { silent: true, symbol: "none", lineStyle: { color: "#1b2430", type: "dashed" }, label, data: marked.map((xAxis) => ({ xAxis })) };
  return marked.length ? [{ type: "line", data: [], markLine }] : [];
}

function showHistory(id, history) {
  byId(id).parentElement.hidden = !history.length;
  const columns = [textColumn(`When (${zoneName()})`, ([time]) => minuteOf(time), { wrap: false }), textColumn("Change to the test", ([, text]) => text)];
  fillTable(id, columns, history);
}

function showPhases(publisher) {
  const { phases } = data.history;
  const positions = [...phases.publisher.keys()].filter((position) => phases.publisher[position] === publisher);
  byId("detail-phases").hidden = !positions.length;
  if (!positions.length) return;
  const isPin = (position) => Number.isNaN(phases.from[position * phases.width]);
  const rows = positions.flatMap((position) => rowsAt(phases, position).filter((row) => !isPin(position) || phases.traffic[row]));
  const ofPhase = (title, value) => {
    const whole = (row) => value(Math.floor(row / phases.width));
    const startsPhase = (row) => Math.floor(rows[rows.indexOf(row) - 1] / phases.width) !== Math.floor(row / phases.width);
    return textColumn(title, whole, { render: (row) => (startsPhase(row) ? whole(row) : "") });
  };
  const columns = [
    ofPhase("Phase", (position) => periodOf(phases.first[position], phases.last[position])),
    ofPhase("Status", (position) => (isPin(position) ? "pin" : phases.isPast[position] ? "past" : "counted")),
    ...comparisonColumns(phases, "its incumbent"),
  ];
  fillTable("phases", columns, rows);
}
