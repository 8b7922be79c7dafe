// A backend that fails as each request's path asks: `node faulty_backend.mjs 1|2 NAME PORT HOST...`,
// for HTTP/1.1 or HTTP/2. It answers with its name, and ends after two minutes.
//
// Each arrival is a line "NAME METHOD PATH BODY" in the file `arrivals`, which backends share.
//   /hold/NAMES      those backends never answer
//   /cut             the response breaks off
//   /close           a connection that has served before is closed
//   /refuse/NAMES/N  those backends refuse its first N streams

import { appendFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import { text } from "node:stream/consumers";

const [version, name, port, ...hosts] = process.argv.slice(2);
const used = new WeakSet();
const refusals = new Map();

async function serve(request, response) {
  const body = await text(request).catch(() => "");
  appendFileSync("arrivals", `${name} ${request.method} ${request.url} ${body}`.trimEnd() + "\n");

  const [, fault, names = "", times] = request.url.split("?")[0].split("/");
  const connection = request.stream?.session ?? request.socket;
  if (fault === "hold" && names.includes(name)) return;
  if (fault === "cut") return response.write("half", () => connection.destroy());
  if (fault === "close" && used.has(connection)) return connection.destroy(new Error("closing"));

  const refused = refusals.get(request.url) ?? 0;
  if (fault === "refuse" && names.includes(name) && refused < Number(times)) {
    refusals.set(request.url, refused + 1);
    return request.stream.close(http2.constants.NGHTTP2_REFUSED_STREAM);
  }

  used.add(connection);
  response.end(name);
}

for (const host of hosts) {
  const server = (version === "2" ? http2 : http).createServer(serve);
  server.keepAliveTimeout = 120_000;
  await new Promise((listening) => server.listen(Number(port), host, listening));
}
setTimeout(() => process.exit(), 120_000);
