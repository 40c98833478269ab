// Real stations, and a page that notes whatever it should not do.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer, request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";

const HOTCELL = process.env.HOTCELL_BIN;
const PATIENCE_MS = 60_000;

/** Starts a station on a new database made by `sql`, or on `source`. It ends with the test. */
export async function startStation(test, { sql, source, config = "", listen = "127.0.0.1:0" }) {
  const folder = mkdtempSync(join(tmpdir(), "hotcell-browser-"));
  const [database, configFile] = [join(folder, "origin.db"), join(folder, "hotcell.toml")];
  const script = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).executescript(sys.argv[2])";
  if (sql) execFileSync("python3", ["-c", script, database, sql]);
  writeFileSync(configFile, config);
  const flags = ["--listen", listen, "--data", join(folder, "data"), "--config", configFile, "--log", "error"];
  const child = spawn(HOTCELL, ["serve", source ?? database, ...flags], { stdio: ["ignore", "pipe", "inherit"] });
  const ended = once(child, "exit");
  const kill = () => (child.kill("SIGKILL"), ended);
  test.after(() => kill().then(() => rmSync(folder, { recursive: true })));
  const [line] = await Promise.race([once(createInterface(child.stdout), "line"), ended]);
  assert.match(String(line), /^listening on /);
  const url = line.replace("listening on ", "");
  return {
    url,
    kill,
    token: (claim) => String(execFileSync(HOTCELL, ["token", "--config", configFile, "--claim", claim])).trim(),
    post: (path, body) => fetch(url + path, { method: "POST", body: JSON.stringify(body) }),
  };
}

/** Opens a link, and gives its name. */
export async function openLink(test, station) {
  const events = request(`${station.url}/v1/events`).end();
  test.after(() => events.destroy());
  const [response] = await once(events, "response");
  const lines = createInterface(response).on("error", () => {});
  return new Promise((resolve) => {
    lines.on("line", (line) => line.startsWith("data:") && resolve(JSON.parse(line.slice(5)).link));
  });
}

/** Serves a station under /cache, and nothing else, as an app that mounts its router does. */
export async function mountUnderPrefix(test, station) {
  const server = createServer((incoming, outgoing) => {
    if (!incoming.url.startsWith("/cache")) return outgoing.writeHead(404).end();
    const forwarded = request(station.url + incoming.url.slice("/cache".length), { headers: incoming.headers });
    forwarded.on("response", (reply) => reply.pipe(outgoing.writeHead(reply.statusCode, reply.headers)));
    forwarded.on("error", () => outgoing.destroy()).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}/cache`;
}

/** Opens a tab. Its `faults` are script errors, breaches of the page's policy, and requests that leave `url`. */
export async function openPage(test, browser, url) {
  const page = await browser.newPage();
  test.after(() => page.close());
  page.setDefaultTimeout(PATIENCE_MS);
  const [faults, requested] = [[], []];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => {
    if (message.type() === "error" && !message.text().startsWith("Failed to load")) faults.push(message.text());
  });
  page.on("request", (sent) => {
    requested.push(sent.url());
    if (!sent.url().startsWith(url) && !sent.url().startsWith("data:")) faults.push(`asked for ${sent.url()}`);
  });
  await page.setViewport({ width: 1280, height: 900 });
  await page.goto(url);

  const text = (selector) => page.$eval(selector, (found) => (found.offsetParent ? found.innerText : ""));
  /** Waits until an element is visible and has this text, or matches this pattern. */
  async function shows(selector, wanted) {
    const deadline = Date.now() + PATIENCE_MS;
    for (;;) {
      const shown = await text(selector).catch(() => "");
      if (wanted instanceof RegExp ? wanted.test(shown) : shown.includes(wanted)) return shown;
      assert.ok(Date.now() < deadline, `${selector} shows "${shown}", not ${wanted}; faults: ${faults}`);
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
  }
  return { page, faults, requested, text, shows };
}
