// The page that browses spaces, their types and their entries.

import { attempt, call, path } from "./api.js";
import { button, empty, facts, h, problem } from "./dom.js";
import { brief, count } from "./format.js";
import { createIndex, createSpace } from "./forms.js";
import { Query } from "./query.js";
import { known } from "./watch.js";

/** @typedef {import("./api.js").TypeView} TypeView */

/** @param {import("./api.js").IndexView} index */
function indexTag({ name, unique, state, progress, problem: reason }) {
  const note = { building: `building, ${progress}%`, failed: `failed: ${reason}` }[state];
  return h(state === "failed" ? "span.tag.bad" : "span.tag", {}, h("code", {}, name), unique && " unique", note && ` ${note}`);
}

export class Browser {
  /** @type {TypeView[] | Error | undefined} */
  types;
  /** @type {Query | undefined} */
  query;

  /**
   * Without a space or type, the first is shown.
   * @param {string} [space]
   * @param {string} [type]
   */
  constructor(space, type) {
    this.space = space;
    this.type = type;
  }

  async load() {
    this.space ||= known.spaces?.[0]?.name;
    if (!this.space) return;
    const reply = await attempt(call("GET", path`/v1/spaces/${this.space}/types`));
    if (reply instanceof Error && known.error && this.types) return;
    this.types = reply.types ?? reply;
    this.type ||= reply.types?.[0]?.name;
    if (this.type && !this.query) this.query = new Query(path`/v1/spaces/${this.space}/types/${this.type}`);
  }

  /** @param {string} space */
  links(space) {
    const types = space === this.space && Array.isArray(this.types) ? this.types : [];
    const link = (/** @type {TypeView} */ { name, entries }) =>
      h("a.type", { href: path`#/data/${space}/${name}`, "aria-current": name === this.type && "page" }, h("span", {}, name), h("span.quiet", {}, brief(entries)));
    return [h("a", { href: path`#/data/${space}` }, h("span", {}, space)), ...types.map(link)];
  }

  contents() {
    const { space, types } = this;
    if (!space && known.spaces) return empty("No spaces yet", "Create one, and its entries can be read here.");
    if (types instanceof Error) return problem(types);
    if (!space || !types) return known.error ? null : empty("Loading…");
    if (!types.length) {
      const command = `tiergrid import ${space} TYPE FILE --url ${location.origin}`;
      return empty(`${space} has no entries yet`, "A first write creates a type. To load a CSV or JSON file:", h("code", {}, command));
    }
    const type = types.find(({ name }) => name === this.type);
    if (!type) return empty(`${space} has no type ${this.type}`, "Choose one from the list.");
    const field = (/** @type {string | null} */ name) => (name ? h("code", {}, name) : "none");
    return [
      h("div.heading", {}, h("h2", {}, h("span.quiet", {}, `${space} / `), type.name), button("New index", () => createIndex(space, type.name))),
      facts([
        ["Entries", count(type.entries)],
        ["Id field", field(type.id)],
        ["Routing field", field(type.routing)],
        ["Indexes", type.indexes.length ? type.indexes.map(indexTag) : "none"],
      ]),
      ...(this.query?.draw() ?? []),
    ];
  }

  draw() {
    const list = h("nav", { "aria-label": "Spaces" }, (known.spaces ?? []).map(({ name }) => this.links(name)));
    return h(
      "div.browser",
      {},
      h("aside.card", {}, h("div.heading", {}, h("h2", {}, "Spaces"), button("New space", createSpace)), list),
      h("section.card", { "data-key": `${this.space}/${this.type}` }, this.contents()),
    );
  }

  leave() {
    this.query?.stop();
  }
}
