// A backend for chaos.py: `node chaos_backend.mjs 1|2 PORT SERVICE_MS`, for HTTP/1.1 or HTTP/2.
//
// It appends the id of each POST that it has read whole to the file `posts`.
// SIGUSR2 ends its connections politely: by GOAWAY, or by closing those that are idle.
// SIGTERM does the same, stops listening, and exits once the last request is answered.

import { openSync, writeSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";

const [version, port, serviceMs] = process.argv.slice(2);
const posts = openSync("posts", "a");
const sessions = new Set();
let stopping = false;

function serve(request, response) {
  request.resume().on("end", () => {
    if (request.method === "POST" && !request.aborted) writeSync(posts, `${request.headers["x-id"]}\n`);
    setTimeout(() => {
      if (stopping && version === "1") response.setHeader("connection", "close");
      response.setHeader("content-length", 2);
      response.end("ok");
    }, Number(serviceMs));
  });
}

function goAway() {
  server.closeIdleConnections?.();
  for (const session of sessions) session.close();
}

const server = (version === "2" ? http2 : http).createServer(serve);
server.keepAliveTimeout = 75_000;
server.on("session", (session) => {
  sessions.add(session);
  session.on("close", () => sessions.delete(session));
});
server.listen(Number(port), "127.0.0.1");

process.on("SIGUSR2", goAway);
process.on("SIGTERM", () => {
  stopping = true;
  server.close(() => process.exit());
  goAway();
});
setTimeout(() => process.exit(), 600_000);
