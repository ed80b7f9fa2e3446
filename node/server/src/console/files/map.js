// The map of a space: a row for each node, a column for each partition.

import { path } from "./api.js";
import { h, key, problem } from "./dom.js";
import { brief, bytes, counted, sum } from "./format.js";
import { relocate } from "./forms.js";
import { spaceHealth } from "./health.js";

/** @typedef {import("./api.js").PartitionView} PartitionView */
/** @typedef {import("./api.js").ReplicaView} ReplicaView */
/** @typedef {import("./api.js").NodeView} NodeView */

/** @type {Record<string, string>} */
const LETTERS = { primary: "P", backup: "B", witness: "W", joining: "J", down: "✕" };
/** The nodes do not report at one instant, so a few records of difference mean nothing. */
const LAG_NOTABLE = 100;
const COLUMNS_MAX = 32;

const primaryOf = (/** @type {PartitionView} */ { replicas }) => replicas.find(({ role }) => role === "primary");

/**
 * How many records of the log a replica is behind the furthest one.
 * @param {PartitionView} partition
 * @param {ReplicaView} replica
 */
const lagOf = (partition, replica) =>
  replica.role === "down" ? 0 : Math.max(...partition.replicas.map(({ applied }) => applied)) - replica.applied;

/** @param {string} space @param {PartitionView} partition @param {string} node @param {NodeView[]} nodes */
function cell(space, partition, node, nodes) {
  const replica = partition.replicas.find((held) => held.node === node);
  if (!replica) return h("td", {}, h("span.cell"));
  const lag = lagOf(partition, replica);
  const isMoving = partition.moves?.some(({ from, to }) => from === node || to === node);
  const looks = [replica.role, lag > LAG_NOTABLE && "behind", isMoving && "moving"].filter(Boolean).join(" ");
  const label = `Partition ${partition.id} on ${node}: ${replica.role}`;
  const title = `${label}\n${replica.problem ?? `${counted(replica.entries, "entry", "entries")}, ${counted(lag, "record")} behind`}`;
  const onclick = () => relocate(space, partition, replica, lag, nodes);
  return h("td", {}, h("button.cell", { class: looks, type: "button", "aria-label": label, title, onclick }, LETTERS[replica.role] ?? "?"));
}

/** @param {string} space @param {PartitionView[]} partitions @param {NodeView[]} nodes */
function grid(space, partitions, nodes) {
  const numbers = partitions.map((partition) => h(primaryOf(partition) ? "th" : "th.leaderless", {}, partition.id));
  const rows = nodes.map(({ name }) => {
    const lags = partitions.flatMap((partition) =>
      partition.replicas.filter(({ node, role }) => node === name && role !== "down").map((replica) => lagOf(partition, replica)),
    );
    const lag = Math.max(...lags);
    return h(
      "tr",
      {},
      h("th", { scope: "row" }, name),
      partitions.map((partition) => cell(space, partition, name, nodes)),
      h(lag > LAG_NOTABLE ? "td.lag.high" : "td.lag", {}, lags.length ? brief(lag) : "–"),
    );
  });
  const head = h("tr", {}, h("td"), numbers, h("th.lag", { title: "The most records of the log that a replica is behind" }, "lag"));
  return h("div.scroll", {}, h("table.map", {}, h("thead", {}, head), h("tbody", {}, rows)));
}

/** @param {PartitionView} partition */
const movesOf = ({ id, moves = [] }) =>
  moves.map(({ from, to, step, copied_bytes: copied }) => {
    const way = [from && `from ${from}`, to && `to ${to}`].filter(Boolean).join(" ");
    return h("li", {}, h("span.pill.busy", {}, step.replace("_", " ")), `Partition ${id} ${way}`, copied ? `, ${bytes(copied)} sent` : null);
  });

/** @param {PartitionView} partition */
const problemsOf = ({ id, replicas }) =>
  replicas
    .filter((replica) => replica.problem)
    .map((replica) => h("li", {}, h("span.pill.bad", {}, "stopped"), `Partition ${id} on ${replica.node}: ${replica.problem}`));

/** @param {import("./api.js").SpaceView} space @param {PartitionView[] | Error | undefined} partitions @param {NodeView[]} nodes */
export function map(space, partitions, nodes) {
  const listed = Array.isArray(partitions) ? partitions : [];
  const entries = sum(listed.map(({ replicas }) => Math.max(0, ...replicas.map((replica) => replica.entries))));
  const notes = [
    listed.length > 0 && counted(entries, "entry", "entries"),
    counted(space.backups, "backup"),
    space.storage.driver === "memory" ? "in memory" : "on disk",
  ];
  const grids = Array.from({ length: Math.ceil(listed.length / COLUMNS_MAX) }, (_, at) =>
    grid(space.name, listed.slice(at * COLUMNS_MAX, (at + 1) * COLUMNS_MAX), nodes),
  );
  return h(
    "div.space",
    { "data-key": space.name },
    h("h3", {}, h("a", { href: path`#/data/${space.name}` }, space.name), spaceHealth(space.name), h("span.quiet", {}, notes.filter(Boolean).join(" · "))),
    partitions instanceof Error && problem(partitions),
    grids,
    h("ul.events", {}, listed.map(movesOf), listed.map(problemsOf)),
  );
}

export const mapLegend = () =>
  h("div.legend", {}, [...Object.keys(LETTERS), "behind", "moving"].map((look) => key(`cell.${look}`, look[0].toUpperCase() + look.slice(1))));
