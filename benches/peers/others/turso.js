// Turso's client, and the writers of its server (`tursodb FILE --sync-server ADDRESS`).

import { performance } from "node:perf_hooks";

import { batches, installed, run } from "./common.js";

/**
 * Runs statements on the server.
 * @param {string} url
 * @param {string[]} statements
 */
async function execute(url, statements) {
  const requests = statements.map((sql) => ({ type: "execute", stmt: { sql } }));
  const reply = await globalThis.fetch(`${url}/v2/pipeline`, { method: "POST", body: JSON.stringify({ requests }) });
  const { results } = await reply.json();
  const failed = results.find((/** @type {{type: string}} */ result) => result.type !== "ok");
  if (failed) throw new Error(JSON.stringify(failed));
  return {};
}

await run({
  /** Fills the server through its own door, since it sends only the pages that it has written. */
  async load(url, path, schema) {
    await execute(url, [schema]);
    for (const items of batches(path)) {
      const values = items.map((item) => `(${item.slice(0, 4)}, '${item[4]}', '${item[5]}')`);
      await execute(url, [`INSERT INTO item VALUES ${values}`]);
    }
    return {};
  },

  /** Changes the thousand rows after the key `after`. */
  change: (url, after) =>
    execute(url, [`UPDATE item SET stock = stock + 1 WHERE id > ${after} AND id <= ${after} + 1000`]),

  /** Brings the replica in `folder` up to date. The time leaves out the start of Node.js. */
  async pull(url, folder) {
    const { connect } = await installed("@tursodatabase/sync");
    const began = performance.now();
    const replica = await connect({ path: `${folder}/replica.db`, url });
    await replica.pull();
    const ms = performance.now() - began;
    const held = await (await replica.prepare("SELECT count(*) AS rows, sum(stock - 1000) AS changed FROM item")).get();
    await replica.close();
    return { ms, ...held };
  },
});
