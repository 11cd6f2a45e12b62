// Shows the data as the address says, and connects the controls to the address.
"use strict";

/** Each part of the page, with the fields of the view that it depends on. */
const PARTS = [
  [showSummary, []],
  [showOverallTime, ["step"]],
  [showActions, ["actions"]],
  [showPublishers, ["publisher", "name", "verdict", "advice", "sort", "order", "columns", "page"]],
  [showDetail, ["publisher", "publisher-step", "day"]],
];
let shown = {};

function largestPublisher() {
  const { revenue } = data.publishers;
  return data.names[revenue.reduce((best, value, row) => (value > revenue[best] ? row : best), 0)];
}

function render() {
  const isNew = data !== shown.data;
  if (isNew) {
    document.body.className = ["no-publishers", "one-publisher"][data.names.length] ?? "";
    showHeading();
    showRun();
    showFreshness();
  }
  // The largest publisher changes as results come, so the address names the one that is shown.
  if (!view.publisher && data.names.length > 1) setView({ publisher: largestPublisher() }, true);
  for (const [show, fields] of data.names.length ? PARTS : []) {
    if (isNew || fields.some((field) => view[field] !== shown.view[field])) show();
  }
  shown = { data, view };
}

function connectControls() {
  const bind = (id, field, more) => (byId(id).onchange = () => go({ [field]: byId(id).value, ...more }));
  bind("verdict", "verdict", { page: "1" });
  bind("action", "advice", { page: "1" });
  bind("time-step", "step");
  bind("detail-time-step", "publisher-step");
  bind("day", "day");
  byId("all-columns").onchange = () => go({ columns: byId("all-columns").checked ? "all" : "" });
  byId("spread").ontoggle = showPublishers;

  // One step back undoes a whole search, not a letter.
  let typing = false;
  byId("filter").oninput = () => {
    go({ name: byId("filter").value, page: "1" }, typing);
    typing = true;
  };
  byId("filter").onblur = () => (typing = false);
  byId("filter").onkeydown = ({ key, isComposing }) => {
    if (key !== "Enter" || isComposing) return;
    typing = false;
    openFirstMatch();
  };
  for (const button of document.querySelectorAll("[data-download]")) button.onclick = () => download(button.dataset.download);
  addEventListener("popstate", () => {
    typing = false;
    readAddress();
    render();
  });
}

function connectPrinting() {
  let wasOpen;
  addEventListener("resize", fitScreen);
  addEventListener("beforeprint", () => {
    wasOpen = byId("terms").open;
    byId("terms").open = true;
    fitPaper();
  });
  addEventListener("afterprint", () => {
    byId("terms").open = wasOpen;
    setTimeout(fitScreen);
  });
}

loadData(byId("data").textContent);
readAddress();
const linked = view.publisher;
connectControls();
connectPrinting();
render();
followResults();
// A link that was copied with a publisher chosen opens at that publisher.
const isFollowedLink = performance.getEntriesByType("navigation")[0]?.type === "navigate";
if (isFollowedLink && linked && linked !== largestPublisher()) byId("detail").scrollIntoView();
