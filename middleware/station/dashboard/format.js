// Figures and values as text.

/** @import { RowId, Value } from "./station.js" */

const whole = new Intl.NumberFormat("en");
const brief = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} count */
export const exact = (count) => whole.format(count);

/** @param {number} figure */
export const rough = (figure) => brief.format(figure >= 1 ? figure : Math.round(figure * 100) / 100);

/** @param {number} count @param {string} noun */
export const counted = (count, noun) => `${exact(count)} ${noun}${count === 1 ? "" : "s"}`;

/** Rounds down, so that 100% means all. @param {number} share */
export const percent = (share) => `${Math.floor(share * 1000 + 1e-6) / 10}%`;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB"][power]}`;
}

/** @param {number} ms */
export const delay = (ms) => (ms < 1000 ? `${rough(ms)} ms` : `${rough(ms / 1000)} s`);

/** @param {number} ms */
export function duration(ms) {
  const seconds = Math.ceil(Math.max(ms, 0) / 1000);
  const two = (/** @type {number} */ part) => String(Math.floor(part) % 60).padStart(2, "0");
  if (seconds < 60) return `${seconds}s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)}m ${two(seconds)}s`;
  return `${Math.floor(seconds / 3600)}h ${two(seconds / 60)}m`;
}

/** Text is quoted, so that it cannot pass for a number or NULL. @param {Value} value @param {number} room */
export function valueText(value, room) {
  if (value === null) return "NULL";
  if (typeof value === "number") return String(value);
  if (typeof value === "string") return `"${value.length > room ? `${value.slice(0, room)}…` : value}"`;
  if ("digits" in value) return value.digits;
  if ("real" in value) return value.real;
  const bytes = atob("blob" in value ? value.blob : value.text);
  const hex = Array.from(bytes.slice(0, room / 2), (byte) => byte.charCodeAt(0).toString(16).padStart(2, "0"));
  const literal = hex.length < bytes.length ? `x'${hex.join("")}…' (${size(bytes.length)})` : `x'${hex.join("")}'`;
  return "blob" in value ? literal : `${literal} as text`;
}

/** @param {Value[]} key */
export const keyText = (key) => key.map((part) => valueText(part, 40)).join(", ");

const natural = new Intl.Collator("en", { numeric: true });

/** An order that keeps rows in their places from one refresh to the next. @param {RowId} a @param {RowId} b */
export const byTableAndKey = (a, b) =>
  natural.compare(a.table, b.table) || natural.compare(keyText(a.key), keyText(b.key));

/** The station's messages are sentences without their capital and full stop. @param {unknown} error */
export function sentence(error) {
  const message = error instanceof Error ? error.message : String(error);
  return `${message.charAt(0).toUpperCase()}${message.slice(1)}.`;
}
