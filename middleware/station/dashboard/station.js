// The station's routes, and what they give.

/**
 * A number that JavaScript would round or respell arrives as `{digits}`.
 * @typedef {null | number | string | {digits: string} | {blob: string} | {text: string} | {real: string}} Value
 * @typedef {{table: string, key: Value[]}} RowId
 * @typedef {{link: string, user: string | null, kind: string, lease_ms: number | null}} Affiliation
 * @typedef {{hot: RowId[], transactions: number, completed: number}} HotSet
 * @typedef {{name: string, rows: number, outlived: number, cut_short: number}} TableStatus
 *
 * @typedef {object} Quintuple
 * @property {RowId} id
 * @property {string} tag
 * @property {string | null} updated_at
 * @property {number} lifetime_ms
 * @property {string} method
 * @property {Record<string, Value> | null} value
 * @property {Affiliation[]} affiliations
 *
 * @typedef {object} Status
 * @property {string} version
 * @property {string} dialect
 * @property {number} depth
 * @property {{status: string, position: string, vouched_ms_ago: number | null, reason?: string}} health
 * @property {Record<string, number>} counters
 * @property {Record<string, number>} gauges
 * @property {number} confirmation_delays
 * @property {number} confirmation_delay_seconds
 * @property {TableStatus[]} tables
 * @property {{name: string, reason: string}[]} skipped
 */

const ROOT = new URL("../", import.meta.url);
const TOKEN_ITEM = `hotcell token for ${ROOT.pathname}`;
const PATIENCE_MS = 10_000;

/** A request that failed. Its status is 0 if no reply came. */
export class Problem extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** Browsers that are told to keep nothing throw on storage; the token then lasts until a reload. */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
}

let token = storage()?.getItem(TOKEN_ITEM) ?? "";

export const hasToken = () => token !== "";

/** @param {string} given Empty to sign out. */
export function setToken(given) {
  token = given;
  storage()?.setItem(TOKEN_ITEM, given);
}

/** @param {string} path @param {(text: string) => any} parse */
async function get(path, parse) {
  if (/[^\x21-\x7e]/.test(token)) throw new Problem(401, "a token has no spaces or accents; paste it again");
  let response, text;
  try {
    const headers = new Headers(hasToken() ? { authorization: `Bearer ${token}` } : {});
    response = await fetch(new URL(path, ROOT), { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
    text = await response.text();
  } catch {
    throw new Problem(0, "the station does not answer");
  }
  if (!response.headers.get("content-type")?.includes("json")) {
    throw new Problem(0, `something other than the station answered, with status ${response.status}`);
  }
  if (!response.ok) throw new Problem(response.status, JSON.parse(text).detail);
  return parse(text);
}

/** Keeps the digits of 64-bit integers, and the `.0` of reals. @param {string} text */
function parseExactly(text) {
  const stringsAndNumbers = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
  const isSafe = (/** @type {string} */ found) => found[0] === '"' || String(Number(found)) === found;
  return JSON.parse(text.replace(stringsAndNumbers, (found) => (isSafe(found) ? found : `{"digits":"${found}"}`)));
}

/** A form that the station reads back as this very value, whatever the column's type. @param {Value} value */
export function keyPart(value) {
  if (typeof value === "string") {
    const bytes = Array.from(new TextEncoder().encode(value), (byte) => String.fromCharCode(byte));
    return JSON.stringify({ text: btoa(bytes.join("")) });
  }
  return value !== null && typeof value === "object" && "digits" in value ? value.digits : JSON.stringify(value);
}

/** @returns {Promise<Status>} */
export const readStatus = () => get("v1/status", JSON.parse);

/** @returns {Promise<{tables: {name: string, key: string[]}[]}>} */
export const readTables = () => get("v1/tables", JSON.parse);

/** @returns {Promise<HotSet>} */
export const readHotSet = () => get("v1/hot", parseExactly);

/** @param {string} table Empty for all. @returns {Promise<{quintuples: Quintuple[]}>} */
export const readQuintuples = (table) =>
  get(table ? `v1/quintuples?${new URLSearchParams({ table })}` : "v1/quintuples", parseExactly);

/** @param {string} table @param {string[]} key As typed, or from `keyPart`. @returns {Promise<Quintuple>} */
export function readQuintuple(table, key) {
  // A browser would resolve these as a path, even when escaped.
  const parts = key.map((part) => (/^\.{0,2}$/.test(part) ? keyPart(part) : part));
  return get(`v1/quintuples/${[table, ...parts].map(encodeURIComponent).join("/")}`, parseExactly);
}
