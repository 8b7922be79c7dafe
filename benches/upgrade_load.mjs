// The clients of upgrade.py: `node upgrade_load.mjs PLAN CA_FILE PLAIN_PORT:TLS_PORT...`.
//
// They send the plan's requests in order, over every kind of connection to every gateway, and print a line of JSON for each.
// They stop when standard input ends. Only what HTTP/2 says was not processed is sent again (RFC 9113 §8.7).

import { once } from "node:events";
import { readFileSync, writeSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const CLIENTS_EACH = 2;
const PAUSE_MS = 20;
const TIMEOUT_MS = 30_000;

const [planFile, caFile, ...gateways] = process.argv.slice(2);
const plan = readFileSync(planFile, "utf8").trim().split("\n").values();
const tlsOptions = { ca: readFileSync(caFile), ecdhCurve: "X25519" };

let stopping = false;
process.stdin.resume().on("end", () => (stopping = true));

function overHttp1(module, port, keepAlive) {
  const agent = new module.Agent({ keepAlive, ...tlsOptions });

  return async ({ method, path, headers }, body) => {
    const request = module.request({ host: "127.0.0.1", port, agent, method, path, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    const [response] = await once(request.on("error", () => {}).end(body), "response");
    return { status: response.statusCode, process: response.headers["x-process"], body: await text(response) };
  };
}

function overHttp2(port, keepAlive) {
  let kept;

  async function send(planned, body) {
    const usable = keepAlive && kept && !kept.closed && !kept.destroyed;
    const session = usable ? kept : (kept = http2.connect(`https://127.0.0.1:${port}`, tlsOptions).on("error", () => {}));
    const head = { ":method": planned.method, ":path": planned.path, ...planned.headers };
    const stream = session.request(head, { endStream: false, signal: AbortSignal.timeout(TIMEOUT_MS) }).end(body);

    try {
      const [[headers], received] = await Promise.all([once(stream, "response"), text(stream)]);
      return { status: headers[":status"], process: headers["x-process"], body: received };
    } catch (error) {
      if (!usable || stream.rstCode !== http2.constants.NGHTTP2_REFUSED_STREAM) throw error;
      session.close();
      return await send(planned, body);
    } finally {
      if (!keepAlive) session.close();
    }
  }
  return send;
}

async function client(connection, send) {
  while (!stopping) {
    const next = plan.next();
    if (next.done) return;

    const planned = JSON.parse(next.value);
    const answer = await send(planned, "x".repeat(planned.length)).catch((error) => ({ status: 0, body: String(error) }));
    writeSync(1, `${JSON.stringify({ id: planned.headers["X-Id"], connection, ...answer, process: answer.process ?? "" })}\n`);
    await sleep(PAUSE_MS);
  }
}

const clients = [];
for (const [plain, tls] of gateways.map((ports) => ports.split(":"))) {
  for (const [age, keepAlive] of [["kept", true], ["new", false]]) {
    const senders = { "HTTP/1.1": overHttp1(http, plain, keepAlive), TLS: overHttp1(https, tls, keepAlive), "HTTP/2": overHttp2(tls, keepAlive) };
    for (const [protocol, send] of Object.entries(senders)) {
      clients.push(...Array.from({ length: CLIENTS_EACH }, () => client(`${protocol}, ${age}`, send)));
    }
  }
}
await Promise.all(clients);
process.exit();
