// A page that comes from a server fetches itself again, and shows the newer data in place.
"use strict";

const POLL_MILLISECONDS = 5000;
const CATCHING_UP_MILLISECONDS = 30_000;
const live = { validators: {}, error: "", movedAt: -Infinity, fetchMilliseconds: 0 };

/** A publisher's own page never asks for anything. */
const isLive = () => Boolean(data.operator) && location.protocol.startsWith("http");
const programOf = (page) => [...page.querySelectorAll("script:not(#data)")].map((script) => script.textContent).join();

function formatAge(milliseconds) {
  const seconds = Math.max(Math.round(milliseconds / 1000), 0);
  const [size, unit] = [[86400, "day"], [3600, "hour"], [60, "minute"]].find(([size]) => seconds >= 2 * size) ?? [1, "second"];
  return counted(Math.floor(seconds / size), unit);
}

function showFreshness() {
  const age = Date.now() - data.newest;
  const newest = data.names.length ? `The newest ${data.round} was at ${moment(data.newest)}${isLive() ? `, ${formatAge(age)} ago` : ""}.` : "";
  setText("live", isLive() ? `${newest} This page refreshes itself.` : data.run.status === "stream" ? `Results so far. ${newest}` : "");
  // A stream that is catching up on a backlog has old auctions too, but its results move.
  const moving = Date.now() - live.movedAt < CATCHING_UP_MILLISECONDS + 2 * live.fetchMilliseconds;
  const stopped = isLive() && data.names.length && age > (data.operator.staleAfter ?? Infinity) && !moving;
  const warning = live.error
    ? `Warning: this page has stopped refreshing, so its figures may be out of date. ${live.error}`
    : stopped ? `Warning: the results have stopped. They have no ${data.round} since ${moment(data.newest)}.` : "";
  if (byId("stale").textContent !== warning) setText("stale", warning);
}

async function refresh() {
  const signal = AbortSignal.timeout(60_000 + 4 * live.fetchMilliseconds);
  const response = await fetch(location.href, { cache: "no-store", headers: live.validators, signal });
  if (response.status === 304) return "";
  const text = await response.text();
  const page = new DOMParser().parseFromString(text, "text/html");
  const newer = response.ok && page.getElementById("data")?.textContent;
  if (!newer) return `The server says: ${page.body.textContent.trim().slice(0, 300) || response.status}`;
  if (programOf(page) !== programOf(document)) return location.reload(); // ftbi was upgraded.
  if (newer !== byId("data").textContent) {
    const before = data.newest;
    loadData((byId("data").textContent = newer));
    if (data.newest !== before) live.movedAt = Date.now();
    render();
  }
  const validators = { "If-None-Match": response.headers.get("ETag"), "If-Modified-Since": response.headers.get("Last-Modified") };
  live.validators = Object.fromEntries(Object.entries(validators).filter(([, value]) => value));
  return "";
}

/** The server builds a report for each request, so a slow one is asked less often. */
async function poll() {
  if (!document.hidden) {
    const began = performance.now();
    live.error = await refresh().catch(() => "The server does not answer.");
    live.fetchMilliseconds = performance.now() - began;
    showFreshness();
  }
  setTimeout(poll, POLL_MILLISECONDS + Math.min(live.fetchMilliseconds, 60_000));
}

function followResults() {
  if (!isLive()) return;
  setTimeout(poll, POLL_MILLISECONDS);
  setInterval(showFreshness, 1000);
}
