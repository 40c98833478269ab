// The origin's health, what is not served, and how each table's predictions fared.

import { bar, byId, element, fact, show } from "./dom.js";
import { counted, delay, exact, percent, size } from "./format.js";

/** @import { Status, TableStatus } from "./station.js" */

/** @param {Status} status */
export function showOrigin({ version, dialect, depth, health, counters, gauges, tables, skipped }) {
  const database = dialect === "postgres" ? "PostgreSQL" : "SQLite";
  byId("about").textContent = `${version} · ${depth ? "edge" : "station"} on ${database}`;
  show(byId("facts"), [
    ...fact("Origin", depth ? `${database}, through ${counted(depth, "station")}` : database),
    ...fact("Last vouched", health.vouched_ms_ago === null ? "never" : `${delay(health.vouched_ms_ago)} ago`),
    ...fact("Position", element("code", {}, health.position)),
    ...fact("Changed rows", `${exact(counters.changes)}, and ${exact(counters.corrections)} that the feed missed`),
    ...fact("Quintuples", `${exact(gauges.quintuples)} in ${size(gauges.quintuple_bytes)}`),
    ...fact("Selections", `${exact(gauges.selections)} in ${size(gauges.selection_bytes)}`),
    ...fact("Edges", exact(gauges.edges)),
  ]);

  const reasons = skipped.map(({ name, reason }) => element("li", {}, element("b", {}, name), `: ${reason}`));
  show(byId("skipped"), reasons.length ? reasons : [element("li", { class: "muted" }, "None.")]);

  const ended = (/** @type {TableStatus} */ table) => Number(table.outlived + table.cut_short > 0);
  show(byId("predictions"), [...tables].sort((a, b) => ended(b) - ended(a)).map(predictions));
  byId("no-tables").hidden = tables.length > 0;
}

/** @param {TableStatus} table */
function predictions({ name, rows, outlived, cut_short }) {
  const all = outlived + cut_short;
  const cameTrue = all
    ? element("span", { class: "gauge" }, bar(outlived / all), element("span", {}, percent(outlived / all)))
    : element("span", { class: "muted" }, "none ended yet");
  return element(
    "tr",
    {},
    element("th", { scope: "row" }, name),
    element("td", { class: "number" }, exact(rows)),
    element("td", {}, cameTrue),
    element("td", { class: "number" }, exact(all)),
  );
}
