// Takes steps in one tab of a real browser, and prints a JSON list of their outcomes.
// Arguments: a JSON list of steps, then Chromium's path and flags.
const { chromium } = require("playwright-core");

const [steps, executablePath, ...args] = process.argv.slice(2);
const shown = async (page, response) => [response.status(), (await page.innerText("body")).split("\n")[0]];

const actions = {
  // Goes to a URL: its status and first line.
  open: async (page, url) => shown(page, await page.goto(url)),

  // Posts a form from the open page: the status and first line of the page that follows.
  async submit(page, action) {
    const post = (action) => document.body.appendChild(Object.assign(document.createElement("form"), { action, method: "post" })).submit();
    const [response] = await Promise.all([page.waitForNavigation(), page.evaluate(post, action)]);
    return shown(page, response);
  },

  // Calls `fetch` in the open page: the status and the named headers, or "blocked".
  fetch: (page, ...call) =>
    page.evaluate(
      ([url, options, names = []]) =>
        fetch(url, options).then(
          (response) => [response.status, ...names.map((name) => response.headers.get(name))],
          () => "blocked",
        ),
      call,
    ),

  evaluate: (page, expression) => page.evaluate(expression),
};

(async () => {
  const browser = await chromium.launch({ executablePath, args });
  try {
    const page = await browser.newPage({ ignoreHTTPSErrors: true });
    const outcomes = [];
    for (const [action, ...details] of JSON.parse(steps)) outcomes.push(await actions[action](page, ...details));
    console.log(JSON.stringify(outcomes));
  } finally {
    await browser.close();
  }
})();
