// The cell's hot set, by table.

import { byId, element, show } from "./dom.js";
import { byTableAndKey, counted, exact, keyText, sentence } from "./format.js";
import { rowButton } from "./quintuples.js";
import { readHotSet } from "./station.js";

/** @import { HotSet } from "./station.js" */

const SHOWN_PER_TABLE = 48;

export async function refreshHotSet() {
  try {
    showHotSet(await readHotSet());
  } catch (error) {
    byId("hot-summary").textContent = sentence(error);
  }
}

/** @param {HotSet} learned */
function showHotSet({ hot, transactions, completed }) {
  byId("hot-summary").textContent = hot.length
    ? `${counted(hot.length, "row")}, enough for ${exact(completed)} of the last ${counted(transactions, "transaction")}.`
    : "Empty so far. The station learns it from its clients' transactions.";
  const groups = [...new Set(hot.map((id) => id.table))].sort().map((table) => {
    const rows = hot.filter((id) => id.table === table);
    const rest = rows.length - SHOWN_PER_TABLE;
    return element(
      "div",
      {},
      element("h3", {}, table),
      element(
        "div",
        { class: "chips" },
        ...rows.slice(0, SHOWN_PER_TABLE).sort(byTableAndKey).map((id) => rowButton(id, keyText(id.key))),
        rest > 0 ? element("span", { class: "muted small" }, `and ${exact(rest)} more`) : "",
      ),
    );
  });
  show(byId("hot-rows"), groups);
}
