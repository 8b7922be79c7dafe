// Reads the status page in a real browser: status_browser.cjs FACTS CHROMIUM FLAGS...
// FACTS is JSON. A failed assertion ends it with an error. Its last step stops the gateway.
const assert = require("node:assert/strict");
const { appendFileSync } = require("node:fs");
const { chromium } = require("playwright-core");

const [facts, executablePath, ...args] = process.argv.slice(2);
const { admin, api, token, markup, refused, config, pid } = JSON.parse(facts);

const sees = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
const tellVisibility = (page) => page.evaluate(() => document.dispatchEvent(new Event("visibilitychange")));

async function theDataIsShownAsText(page) {
  await sees(page, "#headline", "All is well");
  await sees(page, "#requests-chart svg[aria-label*='at most']");
  await sees(page, "#check-list", "state folder");
  await sees(page, "#tenant-list tr", /^acme503100% of 2\/month$/);
  await sees(page, "#tenant-list th", `\\u{200b}${markup}\\u{202e}👩`);
  assert.ok((await page.textContent("#tenant-list")).includes("👩\u200d💻"));
  await sees(page, "#refusal-list summary", "GET /%3Cimg/src=x%3E");
  await sees(page, "#refusal-list summary", `acme / ${markup}`);
  assert.equal(await page.locator("main img").count(), 0);

  await page.click("text=Most limited");
  assert.deepEqual(await page.locator("#tenant-list tbody th").allInnerTexts(), ["acme"]);
}

async function searchesFind(page) {
  await page.mouse.move(0, 0);
  await page.fill("#refusal-search", `X-Request-Id: ${refused.toUpperCase()}`);
  await sees(page, "#refusal-list [open] .more", /quota of 2\/month is used up.*gateway\.toml:\d+/);
  await page.fill("#refusal-search", "00000000-0000-4000-a000-000000000000");
  await sees(page, "#refusal-list", "not remembered");
  await page.fill("#refusal-search", "acme quota");
  await sees(page, "#refusals-note", "3 found");
  await page.fill("#refusal-search", "");
  await sees(page, "#refusals-note", "newest first");

  await page.fill("#route-search", "/orgs/acme/1");
  await sees(page, "#routes-note", "1 of 2");
  await page.click("#route-list summary");
  await sees(page, "#route-list dd", "monthly: 2/month quota");
}

async function theReadersPlaceOutlastsAFailedReload(page) {
  await page.click("#refusal-list summary");
  const place = () =>
    page.evaluate(() => ({
      focus: document.activeElement.textContent,
      open: [...document.querySelectorAll("[open]")].map((row) => row.dataset.key),
      search: document.getElementById("route-search").value,
    }));
  const top = () => page.evaluate(() => document.activeElement.getBoundingClientRect().top);
  const [before, topBefore] = [await place(), await top()];

  await Promise.all(Array.from({ length: 20 }, () => fetch(`${api}/flood`)));
  appendFileSync(config, "\n[misspelt]\n");
  await sees(page, "#problems", /the reload failed.*misspelt/);
  await sees(page, "#headline", "1 problem needs attention");
  await sees(page, "#refusals-note", "paused");
  assert.deepEqual(await place(), before);
  assert.ok(Math.abs((await top()) - topBefore) < 2, "the row has moved on the screen");
  assert.equal(before.open.length, 2);
}

async function aHiddenTabIdles(page) {
  await page.evaluate(() => Object.defineProperty(document, "hidden", { value: true, configurable: true }));
  await tellVisibility(page);
  await page.waitForTimeout(300);
  const asked = page.waitForRequest(/api\/status/, { timeout: 2300 });
  await assert.rejects(asked, { name: "TimeoutError" });

  await page.evaluate(() => delete document.hidden);
  await Promise.all([page.waitForResponse(/api\/status/), tellVisibility(page)]);
}

(async () => {
  const browser = await chromium.launch({ executablePath, args });
  try {
    const httpCredentials = { username: "anybody", password: token };
    const page = await browser.newPage({ httpCredentials, viewport: { width: 360, height: 700 } });
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("request", (request) => request.url().startsWith(`${admin}/`) || faults.push(request.url()));
    // Chromium reports the 404 for the id that is not remembered.
    page.on("console", (line) => line.location().url.endsWith("-000000000000") || faults.push(line.text()));

    await page.goto(admin);
    await theDataIsShownAsText(page);
    await searchesFind(page);
    await theReadersPlaceOutlastsAFailedReload(page);
    assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 360);
    await aHiddenTabIdles(page);
    assert.deepEqual(faults, []);

    process.kill(pid, "SIGKILL");
    await tellVisibility(page);
    await sees(page, "#headline", "does not answer");
    await sees(page, "#tenant-list", "acme");
  } finally {
    await browser.close();
  }
})();
