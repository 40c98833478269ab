// The live charts, from the differences between readings of the station's counters.

import { WINDOW_MS, chart } from "./chart.js";
import { byId, element, show } from "./dom.js";
import { counted, delay, percent, rough } from "./format.js";

/** @import { Status } from "./station.js" */
/** @typedef {Record<string, number>} Figures */
/** @typedef {(gained: Figures, now: Figures) => number | null} Measure */

/** Each point is a mean over this long, since a second alone is too jumpy to read. */
const MEAN_OVER_MS = 3_500;

/** @type {Figures[]} */
let readings = [];

/** @param {number} part @param {number} all */
const ratio = (part, all) => (all > 0 ? part / all : null);

/** @param {string} counter @returns {Measure} */
const perSecond = (counter) => (gained) => ratio(gained[counter] * 1000, gained.atMs);

/** @type {{id: string, title: string, label: (value: number) => string, idle: string, measures: Measure[],
 *   note: (total: Figures) => string[]}[]} */
const CARDS = [
  {
    id: "hit-ratio",
    title: "Hit ratio",
    label: percent,
    idle: "no reads",
    measures: [(gained) => ratio(gained.hits, gained.hits + gained.misses)],
    note: (total) => [`${counted(total.hits, "hit")} in ${counted(total.hits + total.misses, "read")}`],
  },
  {
    id: "commits",
    title: "Commits and conflicts",
    label: (value) => `${rough(value)}/s`,
    idle: "measuring",
    measures: [perSecond("commits"), perSecond("conflicts")],
    note: (total) => [counted(total.commits, "commit"), counted(total.conflicts, "conflict")],
  },
  {
    id: "links",
    title: "Links",
    label: rough,
    idle: "",
    measures: [(_, now) => now.links],
    note: (total) => [counted(total.affiliations, "affiliation")],
  },
  {
    id: "delay",
    title: "Delay of confirmations",
    label: delay,
    idle: "no commits",
    measures: [(gained) => ratio(gained.delayedMs, gained.delays)],
    note: (total) => [counted(total.confirmations, "confirmation")],
  },
];

/** @param {Status} status */
export function showActivity(status) {
  /** @type {Figures} */
  const latest = {
    ...status.counters,
    ...status.gauges,
    delays: status.confirmation_delays,
    delayedMs: status.confirmation_delay_seconds * 1000,
    atMs: performance.now(),
  };
  const previous = readings.at(-1) ?? latest;
  const hasRestarted = Object.keys(status.counters).some((counter) => latest[counter] < previous[counter]);
  readings = [...(hasRestarted ? [] : readings), latest].filter(({ atMs }) => latest.atMs - atMs < 2 * WINDOW_MS);

  const steps = readings.map((now) => {
    const before = readings.find(({ atMs }) => now.atMs - atMs < MEAN_OVER_MS) ?? now;
    const gained = Object.fromEntries(Object.keys(now).map((name) => [name, now[name] - before[name]]));
    return { now, gained, ageMs: latest.atMs - now.atMs };
  });
  const recent = steps.filter(({ ageMs }) => ageMs <= WINDOW_MS);
  const cards = CARDS.map(({ id, title, label, idle, measures, note }) => {
    const series = measures.map((measure) =>
      recent.map(({ now, gained, ageMs }) => ({ ageMs, value: measure(gained, now) })),
    );
    const current = series.flatMap((points) => points.at(-1)?.value ?? []);
    const figures = current.map((value, index) => element("span", { class: `series-${index}` }, label(value)));
    const keys = note(latest).map((text, index) => element("span", { class: `key series-${index}` }, text));
    return element(
      "article",
      { id, class: "card" },
      element("h2", {}, title),
      element("p", { class: "figure" }, ...(figures.length ? figures : [element("span", { class: "idle" }, idle)])),
      element("p", { class: "legend" }, ...keys),
      chart(title, series, label),
    );
  });
  show(byId("activity"), cards);
}
