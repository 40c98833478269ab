// PouchDB's server, its writers, and a client that holds the rows of owner 7.

import { once } from "node:events";
import { performance } from "node:perf_hooks";

import { batches, installed, run } from "./common.js";

const { default: PouchDB } = await installed("pouchdb");

/** @param {number} id */
const documentId = (id) => String(id).padStart(6, "0");

/** @param {{allDocs: Function}} database @param {object} [range] @returns {Promise<{stock: number}[]>} */
async function documents(database, range) {
  const { rows } = await database.allDocs({ include_docs: true, ...range });
  return rows.map((/** @type {{doc: object}} */ row) => row.doc);
}

/** @param {{bulkDocs: Function}} database @param {object[]} changed */
async function write(database, changed) {
  const failed = (await database.bulkDocs(changed)).find((/** @type {{ok?: true}} */ result) => !result.ok);
  if (failed) throw new Error(JSON.stringify(failed));
}

await run({
  /** Keeps its files in the current folder. */
  async serve(port) {
    const { default: server } = await installed("express-pouchdb");
    await once(server(PouchDB, { mode: "minimumForPouchDB" }).listen(Number(port), "127.0.0.1"), "listening");
    return {};
  },

  async load(url, path) {
    const origin = new PouchDB(`${url}/item`);
    await origin.put({ _id: "_design/item", filters: { owned: "function (doc) { return doc.owner === 7; }" } });
    for (const items of batches(path)) {
      await write(
        origin,
        items.map(([id, owner, stock, price, name, body]) => ({ _id: documentId(id), owner, stock, price, name, body })),
      );
    }
    return {};
  },

  /** Changes the thousand rows after the key `after`. */
  async change(url, after) {
    const origin = new PouchDB(`${url}/item`);
    const range = { startkey: documentId(Number(after) + 1), endkey: documentId(Number(after) + 1000) };
    const changed = (await documents(origin, range)).map((row) => ({ ...row, stock: row.stock + 1 }));
    await write(origin, changed);
    return {};
  },

  /** Brings the replica in `folder` up to date. */
  async pull(url, folder) {
    const began = performance.now();
    const replica = new PouchDB(`${folder}/replica`);
    await replica.replicate.from(`${url}/item`, { filter: "item/owned" });
    const ms = performance.now() - began;
    const held = await documents(replica);
    await replica.close();
    return { ms, rows: held.length, changed: held.reduce((sum, row) => sum + row.stock - 1000, 0) };
  },
});
