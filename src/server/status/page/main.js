// Asks the gateway for its data while the page is in view, and shows it.

import { showCharts } from "./charts.js";
import { byId, show } from "./dom.js";
import { clock, count, duration, plural } from "./format.js";
import * as panels from "./panels.js";

const REFRESH_MS = 2000;
const TIMEOUT_MS = 6000;
const TYPING_MS = 200;

const REFUSALS_SHOWN = 12;
const REFUSALS_FOUND = 50;
const REFUSALS_SEARCHED = 1000;
const REQUEST_ID = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/;
// A row must not be pushed away while it is open, or about to be. After a touch, `:hover` sticks.
const BEING_READ = `[open], summary:focus-visible${matchMedia("(hover)").matches ? ", summary:hover" : ""}`;

const PROBLEMS_SHOWN = 6;
const RESTART_NOTICE_SECONDS = 600;

class Denied extends Error {}

// The latest answer, and whether another process gave it than gave the first.
let status = null;
let hasRestarted = false;
// The searches, and for routes the config, whose results are on the page.
const listed = { refusals: null, routes: null };

let timer;
let isDenied = false;

const chosen = (name) => document.querySelector(`input[name=${name}]:checked`).value;
const typed = (id) => byId(id).value.trim();

// Null for a 404. The base has no password, which `fetch` would refuse.
async function ask(path) {
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.status === 401 || response.status === 403) throw new Denied();
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

// One at a time, so that no answer overtakes a later one.
let refreshing = Promise.resolve();
let isQueued = false;

function refreshIn(milliseconds) {
  clearTimeout(timer);
  if (document.hidden || isDenied || isQueued) return;
  timer = setTimeout(() => {
    isQueued = true;
    refreshing = refreshing.then(refresh);
  }, milliseconds);
}

async function refresh() {
  isQueued = false;
  timer = undefined;
  try {
    await refreshStatus();
    await Promise.all([refreshRefusals(), refreshRoutes()]);
  } catch (error) {
    isDenied = error instanceof Denied;
    showOutage();
  }
  if (timer === undefined) refreshIn(REFRESH_MS);
}

async function refreshStatus() {
  const range = Number(chosen("range"));
  const latest = await ask(`api/status?range=${range}`);
  hasRestarted ||= status !== null && status.started !== latest.started;
  const { health, capacity } = latest;
  status = latest;

  showHealth();
  showCharts(status, range);
  showTenants();
  show(byId("check-list"), health.checks.map(panels.healthCheck));
  const isCut = health.total > health.checks.length;
  show(byId("health-note"), isCut && `the worst ${health.checks.length} of ${count(health.total)}`);
  show(byId("capacity"), capacity.map(panels.cap));
}

function showVerdict({ state, headline, brief, facts, problems = [], isStale = false }) {
  document.title = `${brief} · Portcullis`;
  document.body.classList.toggle("stale", isStale);
  byId("overall").className = `card ${state}`;
  byId("pulse").className = `state ${state}`;
  show(byId("pulse"), brief);
  show(byId("headline"), headline);
  show(byId("facts"), facts);
  show(byId("problems"), problems.map(panels.problem));
}

function showHealth() {
  const { health, now, started, version } = status;
  const problems = health.checks.filter(({ state }) => state === "warning" || state === "down");
  const isWell = problems.length === 0;
  const brief = isWell ? "Healthy" : plural(health.problems, "problem");
  const isNews = hasRestarted && now - started < RESTART_NOTICE_SECONDS;
  const age = isNews ? `Restarted at ${clock(started)}` : `Up ${duration(now - started)}`;

  showVerdict({
    state: isWell ? "ok" : health.state,
    headline: isWell ? "All is well" : `${brief} ${problems.length === 1 ? "needs" : "need"} attention`,
    brief,
    facts: `${age} · version ${version} · updated ${clock(now)}`,
    problems: problems.slice(0, PROBLEMS_SHOWN),
  });
}

function showOutage() {
  const age = status ? ` What is below is from ${clock(status.now)}.` : "";
  const [headline, brief, next] = isDenied
    ? ["The gateway no longer lets this page in", "Locked", "Reload it, and give the admin token."]
    : ["The gateway does not answer", "No answer", "This page keeps trying."];
  showVerdict({ state: "down", headline, brief, facts: next + age, isStale: true });
}

function showTenants() {
  if (!status) return;
  const { tenants, now } = status;
  const ranked = tenants[chosen("ranking")];
  const nobody =
    tenants.busiest.length > 0
      ? panels.empty("No tenant has met a limit", "Those who get a 429 are ranked here.")
      : panels.empty("No tenants lately", "A caller shows here if its authenticator has a tenant.");

  show(byId("tenants-note"), "last 15 min", tenants.estimated && ", estimated");
  show(byId("tenant-list"), ranked.length > 0 ? panels.tenantTable(ranked, now) : nobody);
}

async function refreshRefusals() {
  const search = typed("refusal-search").toLowerCase();
  const list = byId("refusal-list");
  const id = search.match(REQUEST_ID)?.[0];
  const isHeld = () => listed.refusals === search && list.querySelector(BEING_READ);

  const found = isHeld() ? [] : await findRefusals(search, id);
  if (isHeld()) {
    if (!id) show(byId("refusals-note"), "paused while you read");
    return;
  }

  const shown = found.slice(0, search ? REFUSALS_FOUND : REFUSALS_SHOWN);
  const note = search ? `${count(found.length)} found` : "newest first";
  const cut = shown.length < found.length && `, the latest ${shown.length} shown`;
  show(byId("refusals-note"), shown.length > 0 && note, cut);
  show(list, shown.length > 0 ? panels.refusalRows(shown) : noRefusals(search, id));
  if (listed.refusals !== search) {
    for (const row of list.querySelectorAll("details")) row.open = Boolean(id);
  }
  listed.refusals = search;
}

async function findRefusals(search, id) {
  if (id) return [await ask(`api/refusals/${id}`)].filter(Boolean);
  if (!search) return ask(`api/refusals?limit=${REFUSALS_SHOWN}`);

  const fits = ({ request_id, status, reason, method, path, route, tenant, principal, ip, refused_by }) => {
    const known = [request_id, status, reason, method, path, route, tenant, principal, ip, refused_by];
    const text = known.join(" ").toLowerCase();
    return search.split(/\s+/).every((word) => text.includes(word));
  };
  return (await ask(`api/refusals?limit=${REFUSALS_SEARCHED}`)).filter(fits);
}

function noRefusals(search, id) {
  if (id) {
    const hint = "It was served, is too old, or went to another gateway. Try portcullis why with the log.";
    return panels.empty("This request is not remembered", hint);
  }
  if (search) {
    return panels.empty("No recent refusal fits", "A whole request id is looked for further back.");
  }
  return panels.empty("Nothing has been refused", "Each refusal shows here, with its reason and what would help.");
}

async function refreshRoutes() {
  const search = typed("route-search");
  const wanted = `${status.config.loaded} ${search}`;
  if (listed.routes === wanted) return;

  const { total, found, routes } = await ask(`api/routes?${new URLSearchParams({ search })}`);
  const nothing = search
    ? panels.empty("No route fits", "Search by a path, or by a word of a route's row.")
    : panels.empty("The config has no routes", "Every request gets a 404.");

  const note = search ? `${count(found)} of ${count(total)}` : `${count(total)} in all`;
  show(byId("routes-note"), note, found > routes.length && `, the first ${routes.length} shown`);
  show(byId("route-list"), routes.length > 0 ? panels.routeRows(routes) : nothing);
  listed.routes = wanted;
}

byId("range").addEventListener("change", () => refreshIn(0));
byId("ranking").addEventListener("change", showTenants);
byId("refusal-search").addEventListener("input", () => refreshIn(TYPING_MS));
byId("route-search").addEventListener("input", () => refreshIn(TYPING_MS));
document.addEventListener("visibilitychange", () => refreshIn(0));
refreshIn(0);
