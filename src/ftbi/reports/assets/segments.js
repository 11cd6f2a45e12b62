// A publisher's segments: their table, and their lines in the action list.
"use strict";

const SEGMENTS_IN_BRIEF = 4;

/** The rows of data.segments that are this publisher's, largest first. */
function segmentsOf(publisher) {
  const [start, length] = data.segments?.spans.subarray(2 * publisher) ?? [0, 0];
  return Array.from({ length }, (_, i) => start + i);
}

const segmentName = (row) => data.segments.names[row] || data.segments.noValue;
const winnerName = (row) => data.segments.algorithms[data.segments.winner[row]];
const winnerOf = (row) => winnerName(row) + (data.segments.isClear[row] ? "" : " so far");
const extension = (code) => data.publishers.advice.extensions[code];

function segmentInBrief(row) {
  const { traffic, gain, primary } = data.segments;
  return `${segmentName(row)}: ${winnerOf(row)} (${formatShare(traffic[row])} of traffic, gain ${change(gain[row])}, ${verdictWord(primary, row)})`;
}

function segmentsColumn() {
  function lines(publisher) {
    const shown = segmentsOf(publisher).slice(0, SEGMENTS_IN_BRIEF);
    const more = data.segments.counts[publisher] - shown.length;
    return [...shown.map(segmentInBrief), ...(more ? [`${shown.length ? "and " : ""}${counted(more, shown.length ? "more segment" : "segment")}`] : [])];
  }
  const render = (publisher) => lines(publisher).map((line) => element("small", {}, element("bdi", {}, line)));
  return textColumn("Segments and their winners", (publisher) => lines(publisher).join("; "), { render, wide: true });
}

/** For a pin file: the segments that should serve one algorithm and stop. There, * means all. */
function segmentPins(publisher) {
  const pinned = segmentsOf(publisher).filter((row) => data.segments.serves[row] >= 0 && data.segments.names[row] !== "*");
  return pinned.map((row) => [data.segments.names[row], data.segments.algorithms[data.segments.serves[row]]]);
}

function showSegments(publisher) {
  const { segments } = data;
  byId("detail-segments").hidden = !segments;
  if (!segments) return;
  const [rows, against] = [segmentsOf(publisher), algorithmsOf(publisher)[0]];
  const lift = liftColumn(`Winner vs ${against}`, segments.winnerLift);
  const ofChallenger = (column) => (row) => (segments.isChallenger[row] ? column(row) : "");
  const advice = (row) => segments.words[segments.code[row]];
  const columns = [
    textColumn("Segment", segmentName),
    numberColumn("Traffic", segments.traffic, formatShare, { value: (row) => liftValue(segments.traffic[row]), parts: [numberColumn(`${capitalize(data.noun)}s`, segments.auctions)] }),
    textColumn("Winner", winnerOf, { render: (row) => [element("bdi", {}, winnerOf(row)), element("small", {}, extension(segments.ladder[row]))] }),
    { ...lift, wide: true, render: ofChallenger(lift.render), value: ofChallenger(lift.value), parts: lift.parts.map((part) => ({ ...part, value: ofChallenger(part.value) })) },
    ...mainColumns(segments, against),
    textColumn("Advice", advice, { wide: true }),
  ];
  fillTable("segments", columns, rows);
  const missing = segments.counts[publisher] - rows.length;
  setText(
    "segments-note",
    `Segments are by ${settings.segment.join(" and ")}. The winner has the most revenue per ${data.noun}, and is marked “so far” until it clearly beats ${against}.`,
    missing ? ` ${counted(missing, "segment")} did not fit here; see segments.csv.` : "",
  );
}
