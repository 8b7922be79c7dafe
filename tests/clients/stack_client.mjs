// Prints the class that Stack Auth's own parser makes of each error body given as an argument.
import { createRequire } from "node:module";

// After a network error this library contacts outside hosts, so it gets no network at all.
globalThis.fetch = () => Promise.reject(new Error("no network"));
const { KnownError, KnownErrors } = createRequire(import.meta.url)("@stackframe/stack-shared/dist/known-errors");
for (const body of process.argv.slice(2)) {
  const error = KnownError.fromJson(JSON.parse(body));
  console.log(Object.keys(KnownErrors).find((name) => KnownErrors[name] === error.constructor));
}
