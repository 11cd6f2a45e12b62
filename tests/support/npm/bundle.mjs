// node bundle.mjs  prints Prebid.js with floors, TCF, generic analytics and a bidder that calls /bid.
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";

const source = "./node_modules/prebid.js/dist/src";
const bundle = buildSync({
  stdin: {
    contents: `
      import pbjs from "prebid.js";
      import "prebid.js/modules/priceFloors";
      import "prebid.js/modules/genericAnalyticsAdapter";
      import "prebid.js/modules/consentManagementTcf";
      import "prebid.js/modules/tcfControl";
      import { registerBidder } from "${source}/src/adapters/bidderFactory.js";

      registerBidder({
        code: "mock",
        gvlid: 1,
        isBidRequestValid: () => true,
        buildRequests: (bids) => ({
          method: "POST",
          url: "/bid",
          data: JSON.stringify(bids.map((bid) => ({ id: bid.bidId, floor: bid.getFloor?.().floor }))),
        }),
        interpretResponse: ({ body }) =>
          body.map(({ id, cpm }) => ({
            requestId: id, cpm, currency: "USD", width: 300, height: 250, ad: "<p>ad</p>",
            creativeId: "1", ttl: 300, netRevenue: true,
          })),
      });
      pbjs.processQueue();`,
    resolveDir: fileURLToPath(new URL(".", import.meta.url)),
  },
  bundle: true,
  write: false,
  logLevel: "error",
});
process.stdout.write(bundle.outputFiles[0].text);
