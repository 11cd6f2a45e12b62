// The view lives in the address, so a link, Back and a reload all show the same thing.
"use strict";

/** Each field is text, and is left out of the address while it has this value. */
const DEFAULT_VIEW = {
  publisher: "",
  name: "",
  verdict: "",
  advice: "",
  sort: "revenue",
  order: "down",
  columns: "",
  page: "1",
  actions: "1",
  step: "",
  "publisher-step": "",
  day: "",
};
let view = DEFAULT_VIEW;

function readAddress() {
  const fields = new URLSearchParams(location.hash.slice(1));
  view = Object.fromEntries(Object.entries(DEFAULT_VIEW).map(([name, value]) => [name, fields.get(name) ?? value]));
}

function addressOf(changes) {
  const fields = Object.entries({ ...view, ...changes }).filter(([name, value]) => value !== DEFAULT_VIEW[name]);
  return `#${new URLSearchParams(fields)}`;
}

/** With `replace`, Back skips the view that this leaves. */
function setView(changes, replace = false) {
  const [before, address] = [addressOf({}), addressOf(changes)];
  view = { ...view, ...changes };
  try {
    if (address !== before) history[replace ? "replaceState" : "pushState"](null, "", address);
  } catch {
    // A mail program's preview has no history, and the page works without it.
  }
}

function go(changes, replace = false) {
  setView(changes, replace);
  render();
}
