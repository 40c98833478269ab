// Signs in, and keeps the page current.

import { showActivity } from "./activity.js";
import { byId, say } from "./dom.js";
import { sentence } from "./format.js";
import { refreshHotSet } from "./hot.js";
import { showOrigin } from "./origin.js";
import { refreshBrowser, startBrowser } from "./quintuples.js";
import { Problem, hasToken, readStatus, setToken } from "./station.js";

const REFRESH_MS = 1_000;
/** The station learns the hot set anew whenever it is asked. */
const HOT_SET_REFRESH_MS = 5_000;

const tokenField = /** @type {HTMLInputElement} */ (byId("token"));
let isPaused = false;
let hotSetDueMs = 0;

/** @param {"good" | "bad" | "idle"} state @param {string} label @param {string} trouble */
function showHealth(state, label, trouble = "") {
  byId("health").dataset.state = state;
  say(byId("health"), label);
  say(byId("trouble"), trouble);
}

/** @param {boolean} isSignedIn */
function showBoard(isSignedIn) {
  byId("board").hidden = byId("pause").hidden = !isSignedIn;
  byId("sign-in").hidden = isSignedIn;
  byId("sign-out").hidden = !isSignedIn || !hasToken();
}

/** @param {Problem} refusal */
function askForToken(refusal) {
  say(byId("refusal"), hasToken() || refusal.status === 403 ? sentence(refusal) : "");
  setToken("");
  showBoard(false);
  showHealth("idle", "Signed out");
  tokenField.focus();
}

async function refresh() {
  const status = await readStatus();
  if (isPaused) return;
  showBoard(true);
  byId("board").classList.remove("stale");
  const { status: health, reason = "it has not vouched lately" } = status.health;
  if (health === "ok") showHealth("good", "Origin live");
  else showHealth("bad", "Cut off", `The origin cannot be followed, so no row is fresh and commits wait: ${reason}.`);
  showActivity(status);
  showOrigin(status);
  const isHotSetDue = performance.now() >= hotSetDueMs;
  if (isHotSetDue) hotSetDueMs = performance.now() + HOT_SET_REFRESH_MS;
  await Promise.all([refreshBrowser(status.tables.map(({ name }) => name)), isHotSetDue && refreshHotSet()]);
}

/** Runs until the station asks for a token. A tab in the background costs the station nothing. */
async function keepCurrent() {
  for (;;) {
    try {
      if (!isPaused && !document.hidden) await refresh();
    } catch (error) {
      if (error instanceof Problem && [401, 403].includes(error.status)) return askForToken(error);
      byId("board").classList.add("stale");
      showHealth("bad", "No answer", `${sentence(error)} Trying again.`);
    }
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(tokenField.value.trim().replace(/^Bearer +/i, ""));
  tokenField.value = "";
  byId("sign-in").hidden = true;
  showHealth("idle", "Connecting");
  keepCurrent();
});

// A reload leaves nothing of the cache in the page.
byId("sign-out").addEventListener("click", () => {
  setToken("");
  location.reload();
});

byId("pause").addEventListener("click", () => {
  isPaused = !isPaused;
  byId("pause").textContent = isPaused ? "Resume" : "Pause";
  showHealth("idle", isPaused ? "Paused" : "Connecting");
});

startBrowser();
keepCurrent();
