// A line chart of the last minute.

import { element, shape } from "./dom.js";

/** @typedef {{ageMs: number, value: number | null}} Point A null value leaves a gap. */

export const WINDOW_MS = 60_000;
const [WIDTH, HEIGHT] = [300, 80];

/** The least of 1, 2, 5, 10, 20… that holds `highest`. @param {number} highest */
function ceiling(highest) {
  const power = 10 ** Math.floor(Math.log10(highest));
  return power * ([1, 2, 5].find((step) => step * power >= highest) ?? 10);
}

/** @param {Point[]} points @param {number} top @param {number} series */
function trace(points, top, series) {
  /** @type {string[][][]} */
  const runs = [[]];
  for (const { ageMs, value } of points) {
    if (value === null) runs.push([]);
    else runs.at(-1)?.push([WIDTH * (1 - ageMs / WINDOW_MS), HEIGHT * (1 - value / top)].map((at) => at.toFixed(1)));
  }
  const drawn = runs.filter((run) => run.length > 0);
  // The step of no length makes a lone point show.
  const line = drawn.map((run) => `M${run.join("L")}h0`);
  const area = drawn.map((run) => `M${run[0][0]},${HEIGHT}L${run.join("L")}V${HEIGHT}Z`);
  return shape(
    "g",
    { class: `series-${series}` },
    shape("path", { class: "area", d: area.join("") }),
    shape("path", { class: "line", d: line.join("") }),
  );
}

/** @param {string} title @param {Point[][]} series @param {(value: number) => string} label */
export function chart(title, series, label) {
  const highest = Math.max(0, ...series.flat().map((point) => point.value ?? 0));
  const top = ceiling(Math.max(highest, 1));
  const plot = shape(
    "svg",
    {
      viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `${title} in the last minute: at most ${label(highest)}`,
    },
    shape("path", { class: "grid", d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0,${y}H${WIDTH}`).join("") }),
    ...series.map((points, index) => trace(points, top, index)),
  );
  const axis = (/** @type {string[]} */ ...marks) =>
    element("div", { class: "axis", "aria-hidden": "true" }, ...marks.map((mark) => element("span", {}, mark)));
  return element("div", { class: "chart" }, axis(label(top)), plot, axis("1 min ago", "now"));
}
