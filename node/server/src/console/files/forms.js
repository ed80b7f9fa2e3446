// The forms that change the cluster.

import { call, path, send } from "./api.js";
import { choice, form, input } from "./dialog.js";
import { facts, h } from "./dom.js";
import { count, counted } from "./format.js";

/**
 * Splits at the commas that are not within double quotes.
 * @param {string} text
 */
export const fieldPaths = (text) => (text.match(/(?:"[^"]*"|[^,])+/g) ?? []).map((field) => field.trim()).filter(Boolean);

/** @param {string} text @returns {Record<string, any>} */
function parseSettings(text) {
  try {
    const settings = JSON.parse(text || "{}");
    if (settings?.constructor === Object) return settings;
  } catch {
    // The advice is the same as for any other value.
  }
  throw new Error('Write the further settings as a JSON object, such as {"cache": {"size": 10000}}.');
}

export function createSpace() {
  /** @type {[string, string][]} */
  const backups = [["", "Default"], ["0", "None"], ["1", "1, with a witness"], ["2", "2"], ["3", "3"], ["4", "4"]];
  const fields = [
    input("Name", { name: "name", required: true, maxlength: 64, pattern: "\\w[\\w.\\-]*" }, "Letters, digits, _ - and ."),
    h(
      "div.row",
      {},
      input("Partitions", { name: "partitions", type: "number", min: 1, max: 1024, value: 8, required: true }),
      choice("Backups", "backups", backups),
      choice("Storage", "driver", [["disk", "Disk"], ["memory", "Memory only"]]),
    ),
    input("Further settings", { name: "more", class: "code", placeholder: '{"cache": {"size": 10000}}' }, "Optional, as JSON"),
  ];
  form("New space", fields, "Create", async (value) => {
    const [name, more] = [value("name"), parseSettings(value("more"))];
    // The same call would change the settings of a space that exists.
    const { spaces } = await call("GET", "/v1/spaces");
    if (spaces.some((/** @type {{ name: string }} */ space) => space.name === name)) {
      throw new Error(`There is a space ${name} already: choose another name.`);
    }
    await call("PUT", path`/v1/spaces/${name}`, {
      partitions: Number(value("partitions")),
      backups: value("backups") ? Number(value("backups")) : undefined,
      ...more,
      storage: { driver: value("driver"), ...more.storage },
    });
    return `Space ${name} is ready.`;
  });
}

/** @param {string} space @param {string} type */
export function createIndex(space, type) {
  const fields = [
    input("Fields", { name: "fields", class: "code", required: true, placeholder: "city, address.zip" }, "Field paths, with commas between them"),
    h("label.check", {}, h("input", { type: "checkbox", name: "unique" }), "Unique"),
  ];
  form(`New index of ${type}`, fields, "Create", async (value) => {
    // A declaration drops the indexes that it leaves out, so it starts from the one in force now.
    const url = path`/v1/spaces/${space}/types/${type}`;
    /** @type {import("./api.js").TypeView} */
    const { id, routing, indexes, revision } = await call("GET", `${url}?consistency=quorum`);
    const added = { fields: fieldPaths(value("fields")), unique: Boolean(value("unique")) };
    const kept = indexes.map(({ fields, unique }) => ({ fields, unique }));
    await send("PUT", url, { id, routing, indexes: [...kept, added] }, { revision });
    return `The index on ${added.fields.join(", ")} is declared. Queries use it once it is built.`;
  });
}

/**
 * @param {string} space
 * @param {import("./api.js").PartitionView} partition
 * @param {import("./api.js").ReplicaView} replica
 * @param {number} lag
 * @param {import("./api.js").NodeView[]} nodes
 */
export function relocate(space, partition, replica, lag, nodes) {
  const free = nodes.filter(({ name, state }) => state === "up" && !partition.replicas.some(({ node }) => node === name));
  const fields = [
    facts([["Role", replica.role], ["Entries", count(replica.entries)], ["Lag", counted(lag, "record")], ["Term", count(replica.term)]]),
    facts([["Directory", h("code", {}, replica.path)]]),
    replica.problem && h("p.problem", {}, replica.problem),
    free.length
      ? choice("Move it to", "to", free.map(({ name }) => [name, name]))
      : h("p.quiet", {}, "It cannot move: every node that is up has a replica of this partition."),
  ];
  form(`Partition ${partition.id} of ${space} on ${replica.node}`, fields, free.length ? "Relocate" : null, async (value) => {
    await call("POST", path`/v1/spaces/${space}/partitions/${partition.id}/relocate`, { from: replica.node, to: value("to") });
    return `Partition ${partition.id} is moving from ${replica.node} to ${value("to")}.`;
  });
}

/** @param {string} node */
export function drain(node) {
  const effect = h("p", {}, `All replicas move off ${node} while the cluster goes on serving. It gets no new ones until the drain is ended.`);
  form(`Drain ${node}`, [effect], "Drain", async () => {
    await call("POST", path`/v1/cluster/nodes/${node}/drain`);
    return `${node} is draining.`;
  });
}

/** @param {string} node */
export function endDrain(node) {
  form(`End the drain of ${node}`, [h("p", {}, `${node} gets its share of replicas again.`)], "End drain", async () => {
    await call("DELETE", path`/v1/cluster/nodes/${node}/drain`);
    return `${node} takes replicas again.`;
  });
}
