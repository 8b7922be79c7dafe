// A backend that holds each request until it is told to answer: `node holding_backend.mjs 1|2`,
// for HTTP/1.1 or HTTP/2. It prints its port and that of its controls, and ends after two minutes.
//
// Controls: `/seen` lists the paths in the order of their arrival, `/peak` is the most that were
// held at once, and `/answer` answers the oldest. A path under `/now` is not held: it gets its
// `X-Team` and its body back. One under `/stream` gets its head at once.

import http from "node:http";
import http2 from "node:http2";
import { text } from "node:stream/consumers";

const version = process.argv[2];
const seen = [];
const held = [];
let peak = 0;

async function hold(request, response) {
  seen.push(request.url);
  if (request.url.startsWith("/now")) return response.end(`${request.headers["x-team"]} ${await text(request)}`);
  request.resume();
  if (request.url.startsWith("/stream")) response.write("begun");

  held.push(response);
  peak = Math.max(peak, held.length);
  response.on("close", () => {
    if (held.includes(response)) held.splice(held.indexOf(response), 1);
  });
}

function control(request, response) {
  if (request.url === "/answer") held.shift().end("ok");
  response.end(request.url === "/peak" ? String(peak) : seen.join(" "));
}

const backend = (version === "2" ? http2 : http).createServer(hold);
backend.on("upgrade", (request, socket) => {
  seen.push(request.url);
  socket.on("error", () => {});
  socket.write("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n");
});

backend.listen(0, "127.0.0.1", () => {
  const controls = http.createServer(control);
  controls.listen(0, "127.0.0.1", () => console.log(backend.address().port, controls.address().port));
});
setTimeout(() => process.exit(), 120_000);
