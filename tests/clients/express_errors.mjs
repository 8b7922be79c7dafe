// An Express backend, on the given port, that fails in the framework's own ways.
import express from "express";

express()
  .get("/crash", () => { throw new Error("/srv/app/secret.js"); })
  .get("/taken", (_, response) => response.status(409).json({ error: "It is taken", code: "name-taken" }))
  .listen(Number(process.argv[2]), "127.0.0.1");
