// The two lists of publishers: what to do, and their results.
"use strict";

const PAGE_ROWS = { publishers: 12, actions: 8 };
/** In the order of advice/rules.py's ACTIONS: each one's word in the address, and in the filter. */
const ACTIONS = Object.entries({ switch: "let the policy switch", serve: "serve one and stop", wait: "wait", fix: "mend the log" });
const FAULTS = ["", "sample-ratio mismatch", "draws repeat", "draws may repeat"];

const actionOf = (row) => ACTIONS[data.publishers.advice.action[row]][0];

/** How to cut the cost of waiting, for a publisher that is told to wait at a cost. */
function remedyOf(row) {
  const { waitingCost, remedies, remedy } = data.publishers.advice;
  return actionOf(row) === "wait" && waitingCost[row] > 0 ? remedies[remedy[row]] : "";
}

function openPublisher(row) {
  go({ publisher: data.names[row], day: "" });
  byId("detail").scrollIntoView();
}

function nameColumn() {
  function render(row) {
    const name = element("button", { onclick: () => openPublisher(row), dir: "auto" }, data.names[row]);
    const fault = FAULTS[data.publishers.fault[row]];
    return fault ? [name, element("small", { className: "worse" }, fault)] : name;
  }
  return textColumn("Publisher", (row) => data.names[row], { id: "name", key: (row) => row, render }); // They come sorted by name.
}

function publisherColumns() {
  const few = [nameColumn(), ...mainColumns(data.publishers)];
  const all = [...few, ...moreColumns(data.publishers)];
  const sorted = all.find(({ id }) => id === view.sort) ?? few[1];
  return { columns: view.columns ? all : few, sorted };
}

function listedPublishers() {
  const part = view.name.trim().toLowerCase();
  const { sorted } = publisherColumns();
  const keys = data.names.map((_, row) => (sorted.key ?? sorted.value)(row));
  const sign = view.order === "up" ? 1 : -1;
  return [...data.names.keys()]
    .filter((row) => data.names[row].toLowerCase().includes(part))
    .filter((row) => !view.verdict || verdictWord(data.publishers.primary, row) === view.verdict)
    .filter((row) => !view.advice || actionOf(row) === view.advice)
    .sort((a, b) => Number.isNaN(keys[a]) - Number.isNaN(keys[b]) || sign * (keys[a] - keys[b]) || a - b);
}

/** The rows on the page that the view's `field` names. It also sets the table's paging controls. */
function pageOf(table, field, rows) {
  const [size, prefix] = [PAGE_ROWS[table], table === "actions" ? "actions-" : ""];
  const pages = Math.max(Math.ceil(rows.length / size), 1);
  const page = Math.min(Math.max(parseInt(view[field]) || 1, 1), pages);
  const some = rows.slice((page - 1) * size, page * size);
  const first = (page - 1) * size;
  setText(`${prefix}shown`, some.length ? `${count(first + 1)} to ${count(first + some.length)} of ${counted(rows.length, "publisher")}` : "No publisher matches.");
  for (const [button, to] of Object.entries({ previous: page - 1, next: page + 1 })) {
    Object.assign(byId(prefix + button), { disabled: to < 1 || to > pages, hidden: pages < 2, onclick: () => go({ [field]: String(to) }) });
  }
  return some;
}

function showActions() {
  const { advice } = data.publishers;
  const what = adviceColumn(data.publishers, "What to do");
  const meanwhile = (row) => [advice.remedy[row] ? remedyOf(row) : "", advice.ladder[row] ? `${extension(advice.ladder[row])}.` : ""].filter(Boolean).join(" ");
  const columns = [
    nameColumn(),
    { ...what, parts: [{ title: "Meanwhile", value: meanwhile }], render: (row) => [what.render(row), element("small", {}, meanwhile(row))] },
    numberColumn(inCurrency("Worth a day"), advice.worth, money),
    numberColumn(inCurrency("Cost a day if nothing changes"), advice.waitingCost, money),
    ...(data.segments ? [segmentsColumn()] : []),
  ];
  const all = [...advice.byUrgency];
  fillTable("actions", columns, pageOf("actions", "actions", all), { all });
  setText(
    "actions-note",
    `The worth is over always serving ${incumbent}. The cost ${data.labels.waitingNote}. Both are estimates for the ` +
      "days to come, marked down because a winner that was picked from the data looks better in that data than it is.",
  );
  // In a pin file the name * means every publisher.
  const pinned = [...data.names.keys()].filter((row) => (actionOf(row) === "serve" || segmentPins(row).length) && data.names[row] !== "*");
  offerPins(() => pinned.map((row) => [data.names[row], actionOf(row) === "serve" ? algorithms[advice.algorithm[row]] : Object.fromEntries(segmentPins(row))]));
  byId("pins").hidden = !pinned.length || (!data.operator && data.names.length === 1);
}

function showPublishers() {
  setOptions("verdict", [["", "any"], ...data.verdicts.map((word) => [word, word])], view.verdict);
  setOptions("action", [["", "any"], ...ACTIONS], view.advice);
  if (byId("filter").value !== view.name) byId("filter").value = view.name;
  byId("all-columns").checked = Boolean(view.columns);
  byId("publishers").classList.toggle("more", Boolean(view.columns));

  const { columns, sorted } = publisherColumns();
  for (const column of columns) {
    const down = column === sorted ? view.order === "up" : column.id !== "name";
    const onclick = () => go({ sort: column.id, order: down ? "down" : "up", page: "1" });
    column.heading = element("button", { onclick }, column.title);
  }
  const all = listedPublishers();
  const rows = pageOf("publishers", "page", all);
  const heads = fillTable("publishers", columns, rows, { chosen: chosenPublisher(), all });
  heads[columns.indexOf(sorted)]?.setAttribute("aria-sort", view.order === "up" ? "ascending" : "descending");
  if (byId("spread").open) for (const baseline of ["anh", "ftl"]) drawBoxes(baseline, rows);
}

function openFirstMatch() {
  const listed = listedPublishers();
  if (listed.length) openPublisher(listed[0]);
}
