// node validate.mjs FILE...  prints Prebid.js's validation result for each floors file, as a JSON list.
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";
import { JSDOM } from "jsdom";

const bundle = buildSync({
  stdin: {
    // By path: the package's public entry for this module does not export the check.
    contents: `
      import { isFloorsDataValid } from "./node_modules/prebid.js/dist/src/modules/priceFloors.js";
      window.check = (text) => {
        const data = JSON.parse(text);
        return { valid: isFloorsDataValid(data), data };
      };`,
    resolveDir: fileURLToPath(new URL(".", import.meta.url)),
  },
  bundle: true,
  write: false,
  logLevel: "error",
});

const { window } = new JSDOM("", { url: "https://publisher.example/", runScripts: "outside-only" });
// Prebid.js captures these as it loads, and jsdom has none. Nothing may be fetched.
Object.assign(window, { Request, Headers, fetch: () => Promise.reject(new Error("offline")) });
window.eval(bundle.outputFiles[0].text);
// The check deletes invalid rules, so the remaining data is printed too.
const results = process.argv.slice(2).map((file) => window.check(readFileSync(file, "utf8")));
console.log(JSON.stringify(results));
window.close();
