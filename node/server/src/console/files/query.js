// The query box of one type, with the entries that it found and its explanation.

import { attempt, send } from "./api.js";
import { dialog, input, submitted } from "./dialog.js";
import { button, empty, facts, h, key, problem, table } from "./dom.js";
import { count, counted, duration, shortened } from "./format.js";
import { fieldPaths } from "./forms.js";
import { member, parse, plain, pretty } from "./json.js";
import { redraw } from "./signals.js";

/** @typedef {import("./json.js").Json} Json */
/** @typedef {{ where?: string, order_by?: string[], limit: number }} Question */
/** @typedef {{ entries: Json[], cursor: string | null, explain: import("./api.js").Explain, seconds: number }} Page */

const LIMIT_DEFAULT = 25;
const COLUMNS_MAX = 24;
const CELL_CHARACTERS_MAX = 80;
const DOCUMENT_CHARACTERS_MAX = 500_000;

/** @param {Json} envelope */
function open(envelope) {
  const [id, routing, version] = ["id", "routing", "version"].map((name) => plain(member(envelope, name)));
  const text = pretty(member(envelope, "value") ?? envelope);
  dialog(`Entry ${shortened(id, CELL_CHARACTERS_MAX)}`, (close) => [
    facts(routing ? [["Version", version], ["Routing", routing]] : [["Version", version]]),
    h("pre", { tabindex: 0 }, shortened(text, DOCUMENT_CHARACTERS_MAX)),
    text.length > DOCUMENT_CHARACTERS_MAX && h("p.quiet", {}, "Only its start is shown."),
    h("div.actions", {}, button("Close", close)),
  ]);
}

/** @param {Json | undefined} value */
function cell(value) {
  const look = !value || value.text.startsWith('"') ? "td" : "td.literal";
  return h(look, {}, shortened(plain(value), CELL_CHARACTERS_MAX));
}

/**
 * A column for each of the documents' outermost fields.
 * @param {Json[]} entries
 */
function results(entries) {
  const documents = entries.map((envelope) => new Map(member(envelope, "value")?.members));
  const columns = [...new Set(documents.flatMap((fields) => [...fields.keys()]))].slice(0, COLUMNS_MAX);
  const rows = entries.map((envelope, at) => {
    const id = button(shortened(plain(member(envelope, "id")), CELL_CHARACTERS_MAX), () => open(envelope), "link");
    return h("tr", {}, h("td", {}, id), columns.map((name) => cell(documents[at].get(name))));
  });
  return table(["Entry", ...columns.map((name) => shortened(name, CELL_CHARACTERS_MAX))], rows, "results");
}

/** @param {Page} page */
function explanation({ entries, explain, seconds }) {
  const { indexes, scanned, cache, off_heap: offHeap, disk, index_only: indexOnly } = explain;
  const plan = indexes.length ? ["Index ", h("code", {}, indexes.join(" and "))] : ["No index"];
  return h(
    "div.explanation",
    {},
    h("b", {}, plan),
    h("span", {}, `${counted(scanned, "row")} examined for ${counted(entries.length, "entry", "entries")}, in ${duration(seconds)}`),
    h(
      "div.legend",
      {},
      key("blue", `${count(cache)} from the cache`),
      key("teal", `${count(offHeap)} off-heap`),
      key("grey", `${count(disk)} from disk`),
      indexOnly > 0 && h("span", {}, `${count(indexOnly)} from the index alone`),
    ),
  );
}

export class Query {
  /** @type {Question} */
  question = { limit: LIMIT_DEFAULT };
  /**
   * The cursor of each page up to the one that is shown.
   * @type {(string | null)[]}
   */
  trail = [];
  /** @type {Page | Error | undefined} */
  page;
  /**
   * Set while a read is under way.
   * @type {AbortController | undefined}
   */
  running;

  /**
   * Starts with the type's first entries.
   * @param {string} url the type's
   */
  constructor(url) {
    this.url = url;
    this.read([null]);
  }

  /** @param {(string | null)[]} trail */
  async read(trail) {
    this.stop();
    const [running, began] = [(this.running = new AbortController()), performance.now()];
    redraw();
    const body = { ...this.question, cursor: trail.at(-1), explain: true };
    const text = await attempt(send("POST", `${this.url}/read`, body, { signal: running.signal }));
    if (running.signal.aborted) return;
    [this.trail, this.running] = [trail, undefined];
    if (text instanceof Error) {
      this.page = text;
    } else {
      const [seconds, reply] = [(performance.now() - began) / 1000, parse(text)];
      const [cursor, explain] = ["cursor", "explain"].map((name) => JSON.parse(member(reply, name)?.text ?? "null"));
      this.page = { entries: member(reply, "entries")?.items ?? [], cursor, explain, seconds };
    }
    redraw();
  }

  stop() {
    this.running?.abort();
  }

  form() {
    const onsubmit = submitted((value) => {
      this.question = { where: value("where") || undefined, order_by: fieldPaths(value("order")), limit: Number(value("limit")) };
      this.read([null]);
    });
    return h(
      "form.query",
      { onsubmit },
      input("Where", { name: "where", class: "code", placeholder: "total > 100 AND city LIKE 'O%'" }),
      input("Order by", { name: "order", class: "code", placeholder: "-total, city" }),
      input("Limit", { name: "limit", type: "number", min: 1, max: 1000, value: LIMIT_DEFAULT, required: true }),
      h("button.main", { type: "submit" }, "Run"),
    );
  }

  /** @param {Page} page */
  found(page) {
    const { trail } = this;
    const pager = h(
      "div.actions",
      {},
      h("span.quiet", {}, `Page ${trail.length}`),
      h("button", { type: "button", disabled: trail.length < 2, onclick: () => this.read(trail.slice(0, -1)) }, "Previous"),
      h("button", { type: "button", disabled: !page.cursor, onclick: () => this.read([...trail, page.cursor]) }, "Next"),
    );
    const none = empty(trail.length > 1 ? "No more entries" : "No entries match");
    return [explanation(page), page.entries.length ? results(page.entries) : none, (trail.length > 1 || page.cursor !== null) && pager];
  }

  draw() {
    const { page } = this;
    const outcome = page instanceof Error ? problem(page) : page ? this.found(page) : empty("Reading…");
    return [this.form(), h("div.outcome", { "aria-busy": String(Boolean(this.running)) }, outcome)];
  }
}
