// Opens the status page in headless Chromium and checks it. `status_page.rs` runs each scenario against its own server.
//
//   node status_page.cjs SCENARIO CHROMIUM PAGE_URL EXPECTED_JSON

const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

/** Only keeps a failing test from hanging. */
const TIMEOUT_MILLIS = 120_000;

const shows = (page, selector, text) => page.locator(selector, { hasText: text }).first().waitFor();

async function assertFits(page, width) {
  await page.setViewportSize({ width, height: 900 });
  const overflow = await page.evaluate(() => document.documentElement.scrollWidth - document.documentElement.clientWidth);
  assert.equal(overflow, 0, `the page scrolls sideways at ${width} pixels`);
}

/** Answers the page's requests for a report with the server's own, after `change` has altered it. */
async function alterReports(page, url, change) {
  const report = await (await page.request.get(`${url}status.json`)).json();
  change(report);
  await page.route("**/status.json", (route) => route.fulfill({ json: report }));
}

/** The texts whose colour has less contrast with what lies behind them than WCAG's level AA asks for. */
function findFaintTexts() {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (colours) => {
    for (const colour of colours) {
      canvas.fillStyle = colour;
      canvas.fillRect(0, 0, 1, 1);
    }
    const linear = (value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4);
    const [red, green, blue] = [...canvas.getImageData(0, 0, 1, 1).data].map((byte) => linear(byte / 255));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
  };
  const backgrounds = (node) => (node ? [...backgrounds(node.parentElement), getComputedStyle(node).backgroundColor] : []);
  const hasText = (node) => [...node.childNodes].some((child) => child instanceof Text && child.data.trim() !== "");
  const isFaint = (node) => {
    const style = getComputedStyle(node);
    const pair = [luminance(backgrounds(node)), luminance([node instanceof SVGElement ? style.fill : style.color])];
    return (Math.max(...pair) + 0.05) / (Math.min(...pair) + 0.05) < 4.5;
  };
  const texts = [...document.body.querySelectorAll("*")].filter((node) => node.checkVisibility() && hasText(node));
  return texts.filter(isFaint).map((node) => node.outerHTML);
}

async function assertLegible(page) {
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    assert.deepEqual(await page.evaluate(findFaintTexts), [], `faint text in the ${colorScheme} scheme`);
  }
}

/** Selects a text with the mouse, and checks that the selection outlasts new reports. */
async function assertStaysSelected(page, selector) {
  await page.click(selector, { clickCount: 3 });
  const selected = () => page.evaluate(() => getSelection().toString());
  const before = await selected();
  assert.notEqual(before.trim(), "");
  for (let reports = 0; reports < 3; reports++) await page.waitForResponse("**/status.json");
  assert.equal(await selected(), before);
  return before;
}

const scenarios = {
  async demo(page, url) {
    const errors = [];
    page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
    await page.goto(url);
    await shows(page, "#height", /^[\d,]+$/);
    await shows(page, "#digest", /^0x[0-9a-f]{64}$/);
    const first = await page.textContent("#digest");
    await page.locator("#digest", { hasNotText: first }).waitFor();
    await shows(page, "#newest", /Digest 0x/);
    await shows(page, "#about", "takes writes · classic preset");
    assert(await page.isVisible('a[href="metrics"]'));

    const copied = (await assertStaysSelected(page, "#digest")).trim();
    assert.equal(await page.textContent("#digest"), copied);
    await page.evaluate(() => getSelection().empty());
    await page.locator("#digest", { hasNotText: copied }).waitFor();

    for (const chart of ["#blocks", "#writes"]) {
      await shows(page, `${chart} .legend`, /[1-9]/);
      await page.locator(`${chart} .line[d*="L"]`).first().waitFor({ state: "attached" });
    }
    for (const chart of ["#commit", "#get", "#get_many"]) {
      await shows(page, `${chart} .legend`, /p50 [\d.]+ .?s.*p99 [\d.]+ .?s.*p99\.9 [\d.]+ .?s/);
      for (const tone of ["blue", "amber", "red"]) {
        await page.locator(`${chart} .line.${tone}[d*="L"]`).first().waitFor({ state: "attached" });
      }
    }
    await page.hover("#commit svg");
    await shows(page, "#commit .legend", /ago/);

    await page.locator(".row", { hasText: "Level 2" }).locator(".run").first().waitFor();
    await shows(page, "#jobs", /(Flush|Merge) of .*\d+%/);
    await shows(page, "#disk .figure", /^[\d.,]+ [KMG]iB$/);
    await shows(page, "#cache .note", /^of 4 MiB · [1-9][\d.]*K? values.*\sHits: \d+% of values, \d+% of pages$/);
    assert(await page.isHidden("#lag"));
    await assertLegible(page);
    for (const width of [1280, 768, 320]) await assertFits(page, width);
    assert.deepEqual(errors, []);
  },

  async backup(page, url) {
    await page.goto(url);
    await shows(page, "#backup", /^Backup in .*backups · reaches [\d,]+ · \d+ s behind$/);
    await assertFits(page, 320);
  },

  async eras(page, url, expected) {
    await page.goto(url);
    await shows(page, "#about", "compact preset");
    await assertStaysSelected(page, "#levels .row .note >> nth=0");
    const row = (name) => page.locator(".row", { hasText: name });
    await row(`Open era ${expected.open}`).waitFor();
    assert.equal(await row(`Closed era ${expected.open - 1}`).locator(".run").count(), expected.closedRuns);
    // The closed era's runs are not counted again among the levels.
    assert.equal(await row("Level ").locator(".run").count(), expected.openRuns);
    assert.match(await row("Bottom run").textContent(), new RegExp(`run${expected.liveKeys} live keys`));
    assert.equal(await row("Retired eras").locator(".runs > div").count(), expected.retired);
    assert.equal(await row("Retired eras").locator(".run").count(), expected.kept);
    await assertFits(page, 320);
  },

  async followerWithoutLeader(page, url, expected) {
    await page.goto(url);
    await shows(page, "#warnings", expected.leader);
    await shows(page, "#leader", /last heard \d+ s ago · .* unknown$/);
    assert.doesNotMatch(await page.textContent("body"), /blocks? (and .*)?behind/);
    await assertLegible(page);
    await shows(page, "#lag .legend", /[\d.]+ m?s/);
    assert.equal(await page.textContent("#health"), "Needs a look");
    assert.equal(await page.textContent("#height"), expected.height);
    assert.equal(await page.textContent("#digest"), expected.digest);
    assert.equal(await page.textContent("#directory"), expected.directory);
    assert.equal(await page.locator("img").count(), 0);
    await assertFits(page, 320);
  },

  async emptyStoreAndFailures(page, url) {
    await page.goto(url);
    await shows(page, "#height", "None yet");
    await shows(page, "#commit svg", "metrics.enabled is false");
    assert(await page.isHidden('a[href="metrics"]'));

    const text = "cannot write <img src=x onerror=alert(1)> & <b>more</b>";
    assert(await page.isHidden("#backup"));
    await alterReports(page, url, (report) => {
      report.warnings = [{ is_failure: true, text }];
      report.layout.levels = [{ runs: 12, keys: 1200, bytes: 3 << 20 }];
      report.layout.jobs = [
        { kind: "flush", level: null, progress: 0, has_failed: true },
        { kind: "merge", level: 2, progress: 0.42, has_failed: false },
      ];
    });
    await shows(page, "#health", "Failing");
    assert.equal(await page.textContent("#warnings"), text);
    assert.deepEqual(await page.locator(".job b").allTextContents(), ["failed", "42%"]);
    assert.equal(await page.locator(".run").count(), 12);
    assert.equal(await page.locator(".run.amber").count(), 10);

    await assertLegible(page);

    await page.route("**/status.json", (route) => route.abort());
    await shows(page, "#warnings", "The server does not answer");
    await page.setViewportSize({ width: 400, height: 500 });
    await page.evaluate(() => scrollTo(0, document.body.scrollHeight));
    await shows(page, "#stale", /These figures are ([3-9]|\d\d) s old/);
    assert.equal(Math.round((await page.locator("#stale").boundingBox()).y), 0);
    assert.match(await page.title(), /^\d.* s old · Unreachable/);
    assert.equal(await page.locator("svg text", { hasText: /^now$/ }).count(), 0);
    await assertLegible(page);

    await page.unrouteAll();
    await page.locator("#health", { hasNotText: /Unreachable|Failing/ }).waitFor();
    assert(await page.isHidden("#stale"));
    assert.doesNotMatch(await page.title(), /old/);
    await shows(page, "#commit svg text", /^now$/);
  },

  // A server asks for a token only off loopback, where tests do not listen. So this plays the server's part of the check.
  async token(page, url) {
    await page.route("**/status.json", (route) => {
      const isValid = route.request().headers().authorization === "Bearer the-token-for-reads";
      return isValid ? route.continue() : route.fulfill({ status: 401 });
    });
    await page.route(url, async (route) => route.fulfill({ response: await route.fetch(), status: 401 }));
    const give = async (token) => {
      await page.fill("#token", token);
      await page.press("#token", "Enter");
    };
    await page.goto(url);
    await give("not a tökén");
    await shows(page, "#token-error", "one word");
    await give("some-other-token");
    await shows(page, "#token-error", "does not accept");
    assert(await page.isHidden("main"));
    await give("the-token-for-reads");
    await shows(page, "#height", "None yet");
    await page.reload();
    await shows(page, "#height", "None yet");
    assert.equal(page.url(), url);
  },
};

async function run(scenario, executablePath, url, expected) {
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"], timeout: TIMEOUT_MILLIS });
  try {
    const page = await browser.newPage();
    page.setDefaultTimeout(TIMEOUT_MILLIS);
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.stack));
    page.on("request", (request) => {
      if (request.method() !== "GET" || !request.url().startsWith(url)) faults.push(`${request.method()} ${request.url()}`);
    });
    await scenarios[scenario](page, url, JSON.parse(expected));
    assert.deepEqual(faults, [], "the page failed, changed something or asked another host");
  } finally {
    await browser.close();
  }
}

run(...process.argv.slice(2)).catch((error) => {
  console.error(error);
  process.exitCode = 1;
});
