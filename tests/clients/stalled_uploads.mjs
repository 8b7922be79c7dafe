// Node's HTTP/2 client, on one connection: stalled_uploads.mjs URL COUNT
//
// Sends COUNT endless uploads to /hold until they stall. Prints the answer to a small POST beside
// them, and to another once they are all cancelled.
import { setMaxListeners } from "node:events";
import http2 from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";

const [url, count] = process.argv.slice(2);
const PART = Buffer.alloc(64 << 10);
const session = http2.connect(url, { maxSessionMemory: 1000 });
setTimeout(() => process.exit(1), 90_000).unref();

async function call(path, body) {
  const stream = session.request({ ":method": "POST", ":path": path });
  stream.end(body);
  return (await stream.toArray()).join("");
}

let parts = 0;
const cancel = new AbortController();
setMaxListeners(0, cancel.signal);
for (let index = 0; index < Number(count); index++) {
  const stream = session.request({ ":method": "POST", ":path": "/hold" }, { signal: cancel.signal });
  const more = (error) => {
    parts++;
    if (!error && !cancel.signal.aborted) stream.write(PART, more);
  };
  stream.on("error", () => {});
  more();
}

while ((await call("/held")) !== count) await sleep(50);
for (let before = -1; before !== parts; await sleep(500)) before = parts;

console.log(await call("/", "beside"));
cancel.abort();
console.log(await call("/", "after"));
session.destroy();
