// The live charts of throughput, latency and hit rate.

import { h, key } from "./dom.js";
import { brief, duration, percent } from "./format.js";
import { PERIOD_MS } from "./watch.js";

/** @typedef {import("./metrics.js").Point} Point */
/** @typedef {[label: string, field: keyof Point, look: string]} Series */
/** @typedef {{ title: string, note: string, format: import("./format.js").Format, top?: number, series: Series[] }} Chart */

/** @type {Chart[]} */
const CHARTS = [
  {
    title: "Throughput",
    note: "requests a second",
    format: brief,
    series: [["reads", "reads", "blue"], ["writes", "writes", "teal"], ["failed", "errors", "red"]],
  },
  {
    title: "Latency",
    note: "reads and writes",
    format: duration,
    series: [["median", "median", "blue"], ["99th percentile", "p99", "violet"]],
  },
  { title: "Hit rate", note: "entry cache", format: percent, top: 1, series: [["of gets", "hitRate", "teal"]] },
];
/** The charts begin this wide, and widen as the history grows. */
const SPAN_MIN_MS = 60_000;

/**
 * The next round number: 1, 2 or 5 times a power of ten.
 * @param {number} value
 */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 5].find((step) => step * unit >= value) ?? 10);
}

/**
 * The stretches of a series that have no gap.
 * @param {Point[]} history
 * @param {keyof Point} field
 */
function stretches(history, field) {
  /** @type {Point[][]} */
  const found = [];
  history.forEach((point, at) => {
    if (Number.isNaN(point[field])) return;
    const before = history[at - 1];
    if (!before || Number.isNaN(before[field]) || point.at - before.at > 5 * PERIOD_MS) found.push([]);
    found[found.length - 1].push(point);
  });
  return found;
}

/** @param {Chart} chart @param {Point[]} history */
function draw({ title, note, format, top, series }, history) {
  const last = history.at(-1);
  const end = last?.at ?? 0;
  const span = Math.max(SPAN_MIN_MS, end - (history[0]?.at ?? 0));
  const highest = Math.max(0, ...series.flatMap(([, field]) => history.map((point) => point[field] || 0)));
  const ceiling = top ?? roundUp(highest || 1);
  const x = (/** @type {Point} */ point) => (100 - ((end - point.at) / span) * 100).toFixed(2);

  const lines = series.flatMap(([, field, look]) =>
    stretches(history, field).flatMap((points) => {
      const line = `M${points.map((point) => `${x(point)} ${(100 - (point[field] / ceiling) * 100).toFixed(2)}`).join("L")}h0`;
      return [h(`path.area.${look}`, { d: `${line}V100H${x(points[0])}Z` }), h(`path.line.${look}`, { d: line })];
    }),
  );
  const figures = series.map(([label, field, look]) => {
    const value = last?.[field] ?? NaN;
    return h("div", {}, h("b", {}, Number.isNaN(value) ? "–" : format(value)), key(look, label));
  });
  const rules = [0, 50, 100].map((y) => h("line.rule", { x1: 0, x2: 100, y1: y, y2: y }));
  return h(
    "section.card.chart",
    { "aria-label": title },
    h("div.heading", {}, h("h2", {}, title), h("span.quiet", {}, note)),
    h("div.figures", {}, figures),
    h(
      "div.plot",
      {},
      h("div.scale", {}, [ceiling, ceiling / 2, 0].map((value) => h("span", {}, value ? format(value) : "0"))),
      h("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" }, rules, lines),
      h("div.times", {}, h("span", {}, span < 100_000 ? `${Math.round(span / 1000)} s ago` : `${Math.round(span / 60_000)} min ago`), h("span", {}, "now")),
    ),
  );
}

/** @param {Point[]} history */
export const charts = (history) => h("div.charts", {}, CHARTS.map((chart) => draw(chart, history)));
