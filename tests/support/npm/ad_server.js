// For a page with Prebid.js: a stand-in for Google Publisher Tag, and auctions that end in ad requests.
const adRequests = [];
const listeners = [];
const slots = [
  ["top", "/1/top"],
  ["side", "/1/side"],
  ["feed-1", "/1/feed"],
  ["feed-2", "/1/feed"],
  ["unsold", "/1/unsold"],
].map(([id, path]) => {
  const targeting = {};
  return {
    getSlotElementId: () => id,
    getAdUnitPath: () => path,
    getConfig: () => ({ targeting: { ...targeting } }),
    setConfig(config) {
      for (const [key, value] of Object.entries(config.targeting)) {
        if (value === null) delete targeting[key];
        else targeting[key] = value;
      }
    },
  };
});
const pubads = {
  getSlots: () => slots,
  addEventListener: (name, listener) => name === "slotRequested" && listeners.push(listener),
};
googletag.pubads = () => pubads;
googletag.cmd.forEach((command) => command());
googletag.cmd = { push: (command) => command() };

function refresh(codes, auction) {
  for (const slot of slots) {
    if (codes.includes(slot.getSlotElementId()) || codes.includes(slot.getAdUnitPath())) {
      adRequests.push({ targeting: slot.getConfig().targeting, auction });
      listeners.forEach((listener) => listener({ slot }));
    }
  }
}

// Prebid draws with Math.random, so a seed makes every run cover the same cases.
let seed = 1;
Math.random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;

const unit = (code, bidder = "mock") => ({ code, mediaTypes: { banner: { sizes: [[300, 250]] } }, bids: [{ bidder }] });

// Each auction's draw, from the part of the event that the log's reader uses.
const auctions = {};
pbjs.onEvent("auctionEnd", ({ auctionId, bidderRequests }) => {
  const bids = bidderRequests.flatMap((request) => request.bids);
  auctions[auctionId] = { draw: bids[0]?.floorData, floors: bids.map((bid) => bid.getFloor?.().floor ?? null) };
});

async function runAuction(request, round) {
  const codes = request.adUnitCodes ?? request.adUnits.map(({ code }) => code);
  const { auctionId } = await pbjs.requestBids({ ...request, timeout: 60000 });
  pbjs.setTargetingForGPTAsync(codes);
  refresh(codes, { ...auctions[auctionId], round });
}

// Three auctions at a time, for four slots. `shared` takes their ad units from the page's own list.
async function runConcurrently(rounds, shared) {
  const codes = ["top", "side", "/1/feed"];
  if (shared) pbjs.addAdUnits(codes.map((code) => unit(code)));
  const request = (code) => (shared ? { adUnitCodes: [code] } : { adUnits: [unit(code)] });
  for (let round = 0; round < rounds; round++) {
    await Promise.all(codes.map((code) => runAuction(request(code), round)));
  }
}

// As a page's failsafe timeout does.
async function refreshBeforeTheEnd(code) {
  const failsafe = () => refresh([code]);
  pbjs.onEvent("bidRequested", failsafe);
  await pbjs.requestBids({ adUnits: [unit(code)], timeout: 60000 });
  pbjs.offEvent("bidRequested", failsafe);
}
