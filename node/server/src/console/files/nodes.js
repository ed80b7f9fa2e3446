// The nodes, with their memory by tier against the watermarks.

import { button, h, key, table } from "./dom.js";
import { bytes, count, counted, moment, percent } from "./format.js";
import { drain, endDrain } from "./forms.js";

/** @typedef {import("./metrics.js").Reading} Reading */

/** In the order of the bar. The entry cache is last, because it gives way to all the others. */
const PARTS = [
  ["other", "Other", "grey"],
  ["memtables", "Write buffers", "violet"],
  ["block_cache", "Block cache", "sky"],
  ["off_heap", "Off-heap", "teal"],
  ["entry_cache", "Entry cache", "blue"],
];
const WATERMARKS = [
  ["low_watermark", "Evicts to", "plain"],
  ["write_block", "Refuses writes", "amber"],
  ["high_watermark", "Refuses large reads", "red"],
];
/** @type {Record<string, string>} */
const STATE_LOOKS = { up: "good", draining: "busy", down: "bad" };

/** @param {Reading} reading */
function memory(reading) {
  const budget = reading.get("budget");
  const share = (/** @type {number} */ size) => percent(Math.min(1, size / budget));
  let used = 0;
  const parts = PARTS.map(([name, label, look]) => {
    const size = reading.get("memory", ({ part }) => part === name);
    used += size;
    const place = { x: share(used - size), width: share(Math.min(size, Math.max(0, budget - used + size))), y: 3, height: 16 };
    return h(`rect.${look}`, place, h("title", {}, `${label}: ${bytes(size)}`));
  });
  const marks = WATERMARKS.map(([name, label, look]) => {
    const size = reading.get("watermark", ({ mark }) => mark === name);
    return h(`line.${look}`, { x1: share(size), x2: share(size), y1: 0, y2: 22 }, h("title", {}, `${label}: ${bytes(size)}`));
  });
  const bar = h("svg.bar", { role: "img", "aria-label": `${bytes(used)} of ${bytes(budget)}` }, h("rect.track", { width: "100%", y: 3, height: 16 }), parts, marks);
  return [h("td.wide", {}, bar), figure(bytes(used), `of ${bytes(budget)}`)];
}

/** @param {string} value @param {string} note */
const figure = (value, note) => h("td", {}, value, h("small", {}, note));

/** @param {Reading} reading */
function offHeap(reading) {
  if (!reading.get("offHeapHeld")) return [h("td.quiet", {}, "unused"), h("td.quiet", {}, "–")];
  return [
    figure(bytes(reading.get("offHeapUsed")), `of ${bytes(reading.get("offHeapMax"))}`),
    figure(percent(reading.get("fragmentation")), counted(reading.get("fragments"), "fragment")),
  ];
}

/** @param {import("./api.js").ClusterView} cluster @param {import("./metrics.js").Readings} readings */
export function nodes(cluster, readings) {
  const newest = Math.max(...cluster.nodes.map((node) => node.version_max ?? 0));
  const rows = cluster.nodes.map(({ name, url, state, zone, replicas, build, version_max: allows, since, disk }) => {
    const reading = readings.get(name);
    const tags = [name === cluster.coordinator && "coordinator", zone].map((tag) => tag && h("span.tag", {}, tag));
    return h(
      "tr",
      { "data-key": name },
      h("td", {}, h("b", {}, name), tags, h("small", {}, url)),
      h("td", {}, h(`span.pill.${STATE_LOOKS[state] ?? ""}`, {}, state === "draining" && !replicas ? "drained" : state), since && h("small", {}, `since ${moment(since)}`)),
      figure(build ?? "–", allows !== null && allows < newest ? `allows version ${allows}` : ""),
      figure(count(replicas), reading ? `${count(reading.get("primaries"))} primary` : ""),
      reading ? [...memory(reading), ...offHeap(reading)] : h("td.quiet.wide", { colspan: 4 }, "No figures"),
      disk ? figure(percent(disk.used_bytes / disk.total_bytes), `of ${bytes(disk.total_bytes)}`) : h("td.quiet", {}, "–"),
      h("td.end", {}, state === "draining" ? button("End drain", () => endDrain(name)) : button("Drain", () => drain(name))),
    );
  });
  const legend = [...PARTS.map(([, label, look]) => key(look, label)), ...WATERMARKS.map(([, label, look]) => key(`mark.${look}`, label))];
  return h(
    "section.card",
    { "aria-label": "Nodes" },
    h("div.heading", {}, h("h2", {}, "Nodes", h("span.tag", {}, `cluster version ${cluster.version}`)), h("div.legend", {}, legend)),
    table(["Node", "State", "Build", "Replicas", "Memory", "", "Off-heap", "Fragmentation", "Disk", ""], rows, "nodes"),
  );
}
