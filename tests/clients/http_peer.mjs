// Node's own HTTP/1.1 and HTTP/2, at either end.
//
//   serve VERSION PORT        answers as the request's X-Plan says, and reports what it saw in X-Seen
//   call VERSION URL REQUEST  sends { headers, trailers } with a small body, and prints what it got
import { createHash } from "node:crypto";
import http from "node:http";
import http2 from "node:http2";

const [mode, version, ...rest] = process.argv.slice(2);
const LIFETIME = 600_000;

function answer(request, response, body) {
  const plan = JSON.parse(request.headers["x-plan"] ?? "{}");
  const { status = 200, interim = [], framing = "sized", parts = [2], headers = [], trailers = [] } = plan;
  const seen = {
    method: request.method,
    target: request.url,
    headers: request.rawHeaders,
    trailers: request.rawTrailers,
    body: `${body.length} ${createHash("sha256").update(body).digest("hex")}`,
  };

  for (const code of interim) {
    if (code === 102) response.writeProcessing();
    if (code === 103) response.writeEarlyHints({ link: "</a.css>; rel=preload" });
  }

  const head = [...headers, ["X-Seen", Buffer.from(JSON.stringify(seen)).toString("base64")]];
  const hasBody = request.method !== "HEAD" && status !== 204 && status !== 304;
  if (framing === "sized" && status !== 204) {
    head.push(["Content-Length", String(parts.reduce((sum, size) => sum + size, 0))]);
  }
  if (framing === "close") {
    response.useChunkedEncodingByDefault = false;
    response.shouldKeepAlive = false;
  }
  const isChunked = framing === "chunked" && request.httpVersion === "1.1";
  if (trailers.length > 0 && hasBody && (isChunked || version === "http2")) {
    head.push(["Trailer", trailers.map(([name]) => name).join(", ")]);
    response.addTrailers(Object.fromEntries(trailers));
  }

  response.writeHead(status, head.flat());
  for (const size of hasBody ? parts : []) response.write(Buffer.alloc(size, "0\r\n\r\nab"));
  response.end();
}

function serve(port) {
  const handle = (request, response) => {
    const parts = [];
    request.on("data", (part) => parts.push(part));
    request.on("end", () => answer(request, response, Buffer.concat(parts)));
  };
  const options = { maxHeaderSize: 65536, keepAliveTimeout: LIFETIME };
  const server = version === "http2" ? http2.createServer(handle) : http.createServer(options, handle);

  // A client that has closed its sending side is still answered.
  server.httpAllowHalfOpen = true;
  // Agrees to any protocol, says what was offered, and echoes.
  server.on("upgrade", (request, socket, early) => {
    const offer = request.headers.upgrade;
    socket.on("error", () => {});
    socket.write(`HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: ${offer}\r\n\r\n${offer}\n`);
    socket.write(early);
    socket.pipe(socket);
  });
  server.listen(Number(port), "127.0.0.1");
}

function call(url, text) {
  const { headers, trailers } = JSON.parse(text);
  const got = { interim: [], trailers: {} };
  const finish = () => {
    got.seen = JSON.parse(Buffer.from(got.headers["x-seen"], "base64"));
    console.log(JSON.stringify(got));
    process.exit();
  };

  if (version === "http2") {
    const stream = http2.connect(url).request({ ":method": "POST", ...headers }, { waitForTrailers: true });
    stream.on("wantTrailers", () => stream.sendTrailers(trailers));
    stream.on("headers", (head) => got.interim.push([head[":status"], head.link]));
    stream.on("response", (head) => (got.headers = head));
    stream.on("trailers", (fields) => (got.trailers = fields));
    stream.on("end", finish).resume().end("hello");
    return;
  }

  const request = http.request(url, { method: "POST", headers }, (response) => {
    response.resume().on("end", () => {
      got.headers = response.headers;
      got.trailers = response.trailers;
      finish();
    });
  });
  request.on("information", (head) => got.interim.push([head.statusCode, head.headers.link]));
  request.write("hello");
  request.addTrailers(trailers);
  request.end();
}

setTimeout(() => process.exit(1), mode === "serve" ? LIFETIME : 60_000);
({ serve, call })[mode](...rest);
