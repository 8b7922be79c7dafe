// The backend of upgrade.py: `node upgrade_backend.mjs PORT`.
//
// It appends the id of each request to the file `seen`, and answers with that id and the body's length.
// SIGUSR2 ends the responses under /slow: that of /slow/body has begun by then, and that of /slow/head has not.
// A WebSocket gets each short message back.

import { createHash } from "node:crypto";
import { once } from "node:events";
import { openSync, writeSync } from "node:fs";
import http from "node:http";

const seen = openSync("seen", "a");

async function serve(request, response) {
  const id = request.headers["x-id"];
  const released = request.url.startsWith("/slow/") && once(process, "SIGUSR2");
  writeSync(seen, `${id}\n`);

  let length = 0;
  for await (const chunk of request) length += chunk.length;

  const begun = request.url === "/slow/body";
  if (begun) response.write(id);
  await released;
  response.end(`${begun ? "" : id} ${length}`);
}

// RFC 6455 §4.2.2 and §5.2.
function echo(request, socket) {
  writeSync(seen, `${request.headers["x-id"]}\n`);
  const accept = createHash("sha1").update(`${request.headers["sec-websocket-key"]}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest("base64");
  socket.write(`HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: ${accept}\r\n\r\n`);

  socket.on("data", (frame) => {
    const payload = frame.subarray(6).map((byte, index) => byte ^ frame[2 + (index % 4)]);
    socket.write(Buffer.concat([Buffer.from([frame[0], payload.length]), payload]));
  });
  socket.on("end", () => socket.end()).on("error", () => {});
}

const server = http.createServer((request, response) => serve(request, response).catch(() => response.destroy()));
server.keepAliveTimeout = 75_000;
server.on("upgrade", echo).listen(Number(process.argv[2]), "127.0.0.1");
setTimeout(() => process.exit(), 600_000);
