// What the scripts share: the installed packages, the rows, and the command line.

import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";

/** @typedef {[id: number, owner: number, stock: number, price: number, name: string, body: string]} Item */

/**
 * Imports a package that `benches/peers/install` put into `$HOTCELL_PEERS`.
 * @param {string} name
 */
export function installed(name) {
  const require = createRequire(resolve(process.env.HOTCELL_PEERS ?? "target/peers", "package.json"));
  return import(pathToFileURL(require.resolve(name)).href);
}

/**
 * The rows of a JSON file, a thousand at a time.
 * @param {string} path
 * @returns {Generator<Item[]>}
 */
export function* batches(path) {
  const items = JSON.parse(readFileSync(path, "utf8"));
  while (items.length > 0) yield items.splice(0, 1000);
}

/**
 * Runs the command that the first argument names, and prints its result as one line of JSON.
 * @param {Record<string, (...parameters: string[]) => Promise<object>>} commands
 */
export async function run(commands) {
  const [name, ...parameters] = process.argv.slice(2);
  if (!Object.hasOwn(commands, name)) throw new Error(`choose among ${Object.keys(commands).join(", ")}`);
  process.stdout.write(`${JSON.stringify(await commands[name](...parameters))}\n`);
}
