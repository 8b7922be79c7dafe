// Answers every request after the same time: `node fixed_time_backend.mjs PORT MILLISECONDS`.
// `/peak` says the most that it has had in hand at once. It ends by itself after ten minutes.

import http from "node:http";

const [port, milliseconds] = process.argv.slice(2).map(Number);
let inHand = 0;
let peak = 0;

const server = http.createServer((request, response) => {
  if (request.url === "/peak") return response.end(String(peak));

  peak = Math.max(peak, ++inHand);
  setTimeout(() => {
    inHand--;
    response.end("ok");
  }, milliseconds);
});

server.listen(port, "127.0.0.1");
setTimeout(() => process.exit(), 600_000);
