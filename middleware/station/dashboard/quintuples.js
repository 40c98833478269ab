// The quintuple browser: a listing, and one chosen quintuple in full.

import { bar, byId, element, fact, show } from "./dom.js";
import { byTableAndKey, counted, duration, exact, keyText, sentence, valueText } from "./format.js";
import { keyPart, readQuintuple, readQuintuples, readTables } from "./station.js";

/** @import { Affiliation, Quintuple, RowId } from "./station.js" */

/** The most that the station lists. */
const LISTED = 100;
const SHOWN_AFFILIATIONS = 50;
const SHOWN_CHARACTERS = 2_000;

const tableChoice = /** @type {HTMLSelectElement} */ (byId("table"));

/** Each table's key columns. @type {Map<string, string[]>} */
let keyColumns = new Map();
/** The table and the key's parts, as JSON. Empty until a row is chosen. */
let chosen = "";
/** A bar is full at the longest lifetime seen for its row. @type {Map<string, number>} */
let longestMs = new Map();

/** @param {RowId} id */
const nameOf = (id) => JSON.stringify([id.table, ...id.key.map(keyPart)]);

/** A button that chooses a row. @param {RowId} id @param {(Node | string)[]} label */
export const rowButton = (id, ...label) =>
  element("button", { type: "button", class: "row", "data-row": nameOf(id) }, ...label);

export function startBrowser() {
  show(byId("detail"), [element("p", { class: "empty" }, "Choose a row, or a table and a key.")]);
  byId("board").addEventListener("click", ({ target }) => {
    const row = target instanceof Element && target.closest("[data-row]")?.getAttribute("data-row");
    if (row) choose(row);
  });
  tableChoice.addEventListener("change", () => {
    showKeyFields();
    refreshListing();
  });
  byId("search").addEventListener("submit", (event) => {
    event.preventDefault();
    const parts = [...byId("key").querySelectorAll("input")].map((field) => field.value);
    choose(JSON.stringify([tableChoice.value, ...parts]));
  });
  byId("detail").addEventListener("keydown", ({ key }) => {
    if (key !== "Escape") return;
    const buttons = [...byId("listing").querySelectorAll("button")];
    (buttons.find((button) => button.dataset.row === chosen) ?? tableChoice).focus();
  });
}

/** @param {string[]} tables The names of those now served. */
export async function refreshBrowser(tables) {
  const isKnown = tables.length === keyColumns.size && tables.every((name) => keyColumns.has(name));
  if (!isKnown || tableChoice.length === 0) await refreshTables();
  await Promise.all([refreshListing(), refreshDetail()]);
}

async function refreshTables() {
  const { tables } = await readTables();
  const before = tableChoice.value;
  keyColumns = new Map(tables.map(({ name, key }) => [name, key]));
  tableChoice.replaceChildren(new Option("All", ""), ...tables.map(({ name }) => new Option(name, name)));
  if (keyColumns.has(before)) tableChoice.value = before;
  else showKeyFields();
}

function showKeyFields() {
  const columns = keyColumns.get(tableChoice.value) ?? [];
  const field = () => element("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
  byId("key").replaceChildren(...columns.map((column) => element("label", {}, column, field())));
  byId("look-up").hidden = columns.length === 0;
}

/** @param {string} row */
async function choose(row) {
  chosen = row;
  await Promise.all([refreshDetail(), refreshListing()]);
  byId("detail").focus({ preventScroll: true });
  byId("detail").scrollIntoView({ block: "nearest" });
}

async function refreshListing() {
  const table = tableChoice.value;
  /** @type {Quintuple[]} */
  let listed = [];
  let summary;
  try {
    listed = (await readQuintuples(table)).quintuples.sort((a, b) => byTableAndKey(a.id, b.id));
    const which = listed.length < LISTED ? " in memory" : ": those whose lifetimes end soonest";
    summary = listed.length
      ? `${counted(listed.length, "quintuple")}${which}.`
      : "No quintuple to list. One appears when a client reads a row.";
  } catch (error) {
    summary = sentence(error);
  }
  if (table !== tableChoice.value) return;
  longestMs = new Map(listed.map((quintuple) => [nameOf(quintuple.id), longest(quintuple)]));
  byId("listing-summary").textContent = summary;
  show(byId("listing"), listed.map(listingRow));
}

async function refreshDetail() {
  const asked = chosen;
  if (!asked) return;
  const [table, ...key] = JSON.parse(asked);
  const failed = (/** @type {unknown} */ error) => [element("p", { class: "empty" }, sentence(error))];
  const shown = await readQuintuple(table, key).then(detail, failed);
  if (asked === chosen) show(byId("detail"), shown);
}

/** @param {Quintuple} quintuple */
const longest = ({ id, lifetime_ms }) => Math.max(longestMs.get(nameOf(id)) ?? 1, lifetime_ms);

/** @param {Quintuple} quintuple */
function listingRow(quintuple) {
  const { id, value, lifetime_ms, affiliations } = quintuple;
  const key = keyColumns.get(id.table) ?? [];
  const others = Object.entries(value ?? {}).filter(([column]) => !key.includes(column));
  const preview = value ? others.slice(0, 8).map(([, held]) => valueText(held, 60)).join(", ") : "absent";
  const left = element("span", {}, duration(lifetime_ms));
  return element(
    "tr",
    nameOf(id) === chosen ? { "aria-current": "true" } : {},
    element("th", { scope: "row" }, rowButton(id, `${id.table} `, element("code", {}, keyText(id.key)))),
    element("td", { class: "wide preview" }, preview),
    element("td", {}, element("span", { class: "gauge lifetime" }, bar(lifetime_ms / longest(quintuple)), left)),
    element("td", { class: "number" }, exact(affiliations.length)),
  );
}

/** @param {Quintuple} quintuple */
function detail({ id, tag, updated_at, lifetime_ms, method, value, affiliations }) {
  const columns = Object.entries(value ?? {}).flatMap(([column, held]) =>
    fact(column, element("code", {}, valueText(held, SHOWN_CHARACTERS))),
  );
  const rest = affiliations.length - SHOWN_AFFILIATIONS;
  const note = (/** @type {string} */ text) => element("p", { class: "muted" }, text);
  return [
    element("h3", { class: "name" }, `${id.table} `, element("code", {}, keyText(id.key))),
    element(
      "dl",
      {},
      ...fact("Lifetime left", `${duration(lifetime_ms)} (${method === "fixed" ? method : method.toUpperCase()})`),
      ...fact("Last update", updated_at ? new Date(updated_at).toLocaleString() : "no change seen"),
      ...fact("Tag", element("code", {}, tag)),
    ),
    element("h3", {}, "Value"),
    value ? element("dl", {}, ...columns) : note("The origin has no such row, and the station caches that."),
    element("h3", {}, "Affiliations"),
    affiliations.length
      ? element("ul", {}, ...affiliations.slice(0, SHOWN_AFFILIATIONS).map(affiliation))
      : note("No link is affiliated with this row."),
    ...(rest > 0 ? [note(`And ${exact(rest)} more.`)] : []),
  ];
}

/** @param {Affiliation} affiliation */
function affiliation({ link, user, kind, lease_ms }) {
  const terms = [user ? ` of ${user}` : "", lease_ms === null ? "" : `, ${duration(lease_ms)} left`];
  return element("li", {}, element("span", { class: "kind" }, kind), " ", element("code", {}, link), ...terms);
}
