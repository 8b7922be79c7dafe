// Signs in and out in a real browser: login_browser.cjs ORIGIN PROVIDER CHROMIUM FLAGS...
// The backend's pages hold the principal. A failed assertion ends it with an error.
const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

const [origin, provider, executablePath, ...args] = process.argv.slice(2);
const text = (page) => page.innerText("body");
const names = async (context) => (await context.cookies(origin)).map((cookie) => cookie.name).sort();

async function signIn(page, user, url) {
  await page.fill("input", user);
  await page.press("input", "Enter");
  await page.waitForURL((at) => at.href === url);
  assert.equal(await text(page), user);
}

async function twoTabsSignInAtOnce(context) {
  const urls = [`${origin}/one?a=1&b=%2F`, `${origin}//other.example/two`];
  const tabs = [await context.newPage(), await context.newPage()];
  await Promise.all(tabs.map((tab, n) => tab.goto(urls[n])));
  await signIn(tabs[0], "big", urls[0]);
  await signIn(tabs[1], "big", urls[1]);
  await tabs[1].close();

  assert.deepEqual(await names(context), [0, 1, 2, 3].map((n) => `__Host-people-session.${n}`));
  assert.equal(await tabs[0].evaluate("document.cookie"), "");
  return tabs[0];
}

async function anotherSiteMustAskToSignOut(context, page) {
  await page.goto(`${provider}/control`);
  await page.evaluate((url) => void (location.href = url), `${origin}/oauth/logout`);
  await page.waitForURL(`${origin}/oauth/logout`);
  assert.equal((await names(context)).length, 4);

  await page.click("text='Sign out'");
  await page.click("text=Leave");
  await page.waitForURL(`${origin}/public/bye`);
  assert.deepEqual(await names(context), []);
}

async function aScriptIsNotRedirected(context, page) {
  const call = async (mode) => (await fetch("/one", { mode, headers: { accept: "text/html" } })).status;
  assert.equal(await page.evaluate(call, "cors"), 401);
  assert.equal(await page.evaluate(call, "same-origin"), 401);
  assert.deepEqual(await names(context), []);
}

async function aServiceWorkersPageLoadIsRedirected(browser) {
  const context = await browser.newContext({ ignoreHTTPSErrors: true });
  const page = await context.newPage();
  await page.goto(`${origin}/public/a`);
  await page.evaluate(async () => {
    await navigator.serviceWorker.register("/public/worker.js", { scope: "/" });
    await navigator.serviceWorker.ready;
  });

  assert.equal((await page.goto(`${origin}/four`)).status(), 200);
  await signIn(page, "ann", `${origin}/four`);
}

async function aShortSessionIsRefreshed(context, page) {
  await page.goto(`${origin}/three`);
  await signIn(page, "brief", `${origin}/three`);
  const cookie = async () => (await context.cookies(origin))[0].value;
  const burst = () => Promise.all([1, 2, 3, 4].map(async (n) => (await fetch(`/call/${n}`)).text()));

  for (const first = await cookie(); first === (await cookie()); await page.waitForTimeout(100)) {
    assert.deepEqual(await page.evaluate(burst), Array(4).fill("brief"));
  }
  assert.deepEqual(await page.evaluate(burst), Array(4).fill("brief"));
}

(async () => {
  // `ignoreHTTPSErrors` does not reach a service worker's script.
  const browser = await chromium.launch({ executablePath, args: [...args, "--ignore-certificate-errors"] });
  try {
    const context = await browser.newContext({ ignoreHTTPSErrors: true });
    const page = await twoTabsSignInAtOnce(context);
    await anotherSiteMustAskToSignOut(context, page);
    await aScriptIsNotRedirected(context, page);
    await aShortSessionIsRefreshed(context, page);
    await aServiceWorkersPageLoadIsRedirected(browser);
  } finally {
    await browser.close();
  }
})();
