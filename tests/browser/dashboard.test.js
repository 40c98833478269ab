// The dashboard, in Chromium, against real stations. Run it with .ci/browser.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import puppeteer from "puppeteer-core";
import { mountUnderPrefix, openLink, openPage, startStation } from "./support.js";

const MARKUP = `<img src=x onerror="document.title=1"><script>document.title=1</script>`;
const SHOP = `
  CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT, price REAL, photo BLOB);
  INSERT INTO item VALUES (1, 'tea', 2.0, x'010203'), (2, '${MARKUP}', -9e999, NULL),
    (9007199254740992, 'even', 1, NULL), (9007199254740993, 'odd', 1, NULL);
  CREATE TABLE "<b>odd/table</b>" (path TEXT NOT NULL, part NOT NULL, "<i>note</i>", PRIMARY KEY (path, part));
  INSERT INTO "<b>odd/table</b>" VALUES ('..', '1', 'text one'), ('..', 1, 'number one'), ('é/${MARKUP}', x'ff', 'blob');
  CREATE VIEW "<u>view</u>" AS SELECT 1;`;

const browser = await puppeteer.launch({
  executablePath: process.env.CHROMIUM,
  // Chromium's sandbox does not start as root.
  args: process.getuid() === 0 ? ["--no-sandbox"] : [],
  pipe: true,
  timeout: 120_000,
});
after(() => browser.close());

const item = (id) => ({ table: "item", key: [id] });
const rename = (name) => ({ op: "update", ...item(1), set: { name } });
const holdEveryRow = async (station) => {
  for (const id of ["1", "2", "9007199254740992", "9007199254740993"]) {
    await fetch(`${station.url}/v1/tables/item/rows/${id}`);
  }
  const keys = [["..", "1"], ["..", 1], [`é/${MARKUP}`, { blob: "/w==" }]];
  const rows = keys.map((key) => ({ table: "<b>odd/table</b>", key }));
  await station.post("/v1/read", { rows });
  await station.post("/v1/hot", { transactions: [rows] });
};

test("an idle station says what is empty, and then shows its work live", async (t) => {
  const station = await startStation(t, { sql: SHOP, config: "[tables.item]\nlifetime = '1h'" });
  const { page, faults, shows } = await openPage(t, browser, station.url);
  await shows("#health", "Origin live");
  await shows("#hit-ratio", "no reads");
  await shows("#listing-summary", "No quintuple");
  await shows("#hot-summary", "Empty so far");
  await shows("#predictions", "none ended yet");
  await page.screenshot({ path: "empty.png" });

  const link = await openLink(t, station);
  for (let read = 0; read < 4; read += 1) await station.post("/v1/read", { link, rows: [item(1)] });
  await shows("#hit-ratio", "3 hits in 4 reads");
  await shows("#listing", '"tea"');
  await page.click("#listing .row");
  await shows("#detail", new RegExp(`lease ${link}, .* left`));

  await station.post("/v1/commit", { writes: [rename("mint")] });
  await station.post("/v1/commit", { reads: [{ ...item(1), tag: "old" }], writes: [rename("sage")] });
  await shows("#commits", /1 commit\s+1 conflict/);
  await shows("#links .figure", /^1$/);
  await shows("#delay", "1 confirmation");
  await shows("#detail", '"mint"');
  await shows("#predictions", /item\s+4\s+0%\s+1/);
  await shows("#hot-rows", "item");
  for (const line of await page.$$eval(".series-0 > .line", (all) => all.map((path) => path.getAttribute("d")))) {
    assert.match(line, /^(M[\d.,L]+h0)+$/);
  }
  assert.deepEqual(faults, []);
});

test("a lifetime runs down, and its prediction comes true", async (t) => {
  const station = await startStation(t, { sql: SHOP, config: "[tables.item]\nlifetime = '8s'" });
  const { page, shows } = await openPage(t, browser, station.url);
  await station.post("/v1/read", { rows: [item(1)] });
  await shows("#listing .lifetime", /^[1-8]s$/);
  await page.waitForFunction(() => document.querySelector("#listing progress").value < 0.6);
  await shows("#predictions", /item\s+4\s+100%/);
});

test("markup stays text, and every value and key is exact", async (t) => {
  const station = await startStation(t, { sql: SHOP });
  await holdEveryRow(station);
  const { page, faults, text, shows } = await openPage(t, browser, station.url);
  await shows("#skipped", "<u>view</u>");
  await shows("#hot-rows", "<b>odd/table</b>");
  await shows("#listing-summary", "7 quintuples");
  const choose = async (label, ...shown) => {
    await page.$$eval("#listing .row", (all, label) => all.find((row) => row.innerText.includes(label)).click(), label);
    for (const wanted of shown) await shows("#detail", wanted);
  };
  await choose("item 1", /price\s+2\.0/, "x'010203'");
  await choose("item 2", MARKUP, "-inf", "NULL");
  await choose("9007199254740993", /id\s+9007199254740993/, '"odd"');
  await choose('"..", "1"', "text one", "<i>note</i>");
  await choose('"..", 1', "number one");
  await choose("é/", MARKUP, '"blob"');
  await page.screenshot({ path: "markup.png", fullPage: true });
  assert.equal(await page.$("main :is(img, script, i, u, b b)"), null);
  assert.equal(await page.title(), "hotcell station");
  assert.ok(!(await text("#listing")).includes("object"));
  assert.deepEqual(faults, []);

  // Even a mistake in the page's own scripts could not make markup.
  await assert.rejects(page.evaluate(() => (document.body.innerHTML = "<b>markup</b>")), /TrustedHTML/);
});

test("the keyboard alone finds a row, and keeps its place while the page refreshes", async (t) => {
  const station = await startStation(t, { sql: SHOP });
  await holdEveryRow(station);
  const { page, shows } = await openPage(t, browser, station.url);
  const focused = () => page.evaluate(() => document.activeElement.id || document.activeElement.innerText);
  await shows("#listing-summary", "7 quintuples");
  for (let presses = 0; (await focused()) !== "table"; presses += 1) {
    assert.ok(presses < 20, "Tab never reaches the choice of table");
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("End");
  await shows("#listing-summary", "4 quintuples");
  await page.keyboard.press("Tab");
  await page.keyboard.type("9007199254740993\n");
  await shows("#detail", '"odd"');
  await page.waitForFunction(() => document.activeElement.id === "detail");
  await page.keyboard.press("Escape");
  assert.equal(await focused(), "item 9007199254740993");

  await station.post("/v1/commit", { writes: [rename("mint")] });
  await shows("#listing", '"mint"');
  assert.equal(await focused(), "item 9007199254740993");

  await page.locator("#key input").fill("404");
  await page.keyboard.press("Enter");
  await shows("#detail", "no quintuple for item [404]");
});

test("with [auth], nothing shows until an admin signs in, and the token is in no URL", async (t) => {
  const config = "[auth]\nsecret = 'a secret that is long enough for HS256'";
  const station = await startStation(t, { sql: SHOP, config });
  const { page, faults, requested, text, shows } = await openPage(t, browser, station.url);
  const signIn = async (token) => {
    await shows("#sign-in", "Admin token");
    await page.keyboard.sendCharacter(token);
    await page.keyboard.press("Enter");
  };
  await shows("#health", "Signed out");
  assert.equal(await text("#refusal"), "");
  await signIn("nonsense");
  await shows("#refusal", "token");
  await signIn("tökén");
  await shows("#refusal", "paste it again");
  await signIn(station.token("sub=ana"));
  await shows("#refusal", "admin = true");
  await page.screenshot({ path: "sign-in.png" });
  assert.ok(!(await page.content()).includes("odd/table"));

  const admin = station.token("admin=true");
  await signIn(` Bearer ${admin} `);
  await shows("#predictions", "odd/table");
  await page.reload();
  await shows("#predictions", "odd/table");
  assert.ok(![...requested, page.url(), await page.content()].some((seen) => seen.includes(admin)));

  await Promise.all([page.waitForNavigation(), page.click("#sign-out")]);
  await shows("#sign-in", "Admin token");
  assert.ok(!(await page.content()).includes("odd/table"));
  assert.deepEqual(faults, []);
});

test("it works under a prefix, with or without a closing slash", async (t) => {
  const url = await mountUnderPrefix(t, await startStation(t, { sql: SHOP }));
  for (const address of [url, `${url}/`]) {
    const { faults, shows } = await openPage(t, browser, address);
    await shows("#listing-summary", "No quintuple");
    assert.deepEqual(faults, []);
  }
});

test("it tells a lost origin from a lost station, and recovers", async (t) => {
  const root = await startStation(t, { sql: SHOP });
  const edge = await startStation(t, { source: root.url });
  const { page, faults, text, shows } = await openPage(t, browser, edge.url);
  await shows("#facts", "through 1 station");
  await root.kill();
  await shows("#health", "Cut off");
  await shows("#trouble", "cannot be followed");
  await page.screenshot({ path: "cut-off.png" });
  await edge.kill();
  await shows("#trouble", "does not answer");
  await startStation(t, { sql: "CREATE TABLE another (id INTEGER PRIMARY KEY)", listen: new URL(edge.url).host });
  await shows("#predictions", "another");
  await shows("#table", "another");
  assert.equal(await text("#trouble"), "");
  assert.deepEqual(faults, []);
});

test("it fits a phone, and follows dark mode", async (t) => {
  const station = await startStation(t, { sql: SHOP });
  await holdEveryRow(station);
  const { page, shows } = await openPage(t, browser, station.url);
  await page.setViewport({ width: 340, height: 700 });
  await shows("#hot-rows", "é/");
  await page.$$eval("#hot-rows .row", (all) => all.find((row) => row.innerText.includes("é/")).click());
  await shows("#detail", MARKUP);
  for (const [scheme, isDark] of [["light", false], ["dark", true]]) {
    await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value: scheme }]);
    const background = await page.$eval("body", (body) => getComputedStyle(body).backgroundColor);
    assert.equal(Number(background.match(/\d+/)[0]) < 128, isDark);
    assert.ok(await page.$eval("html", (html) => html.scrollWidth <= html.clientWidth), "the page scrolls sideways");
    await page.screenshot({ path: `phone-${scheme}.png`, fullPage: true });
  }
});
