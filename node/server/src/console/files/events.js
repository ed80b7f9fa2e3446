// What has lately happened to the cluster.

import { attempt, call } from "./api.js";
import { button, h, problem, table } from "./dom.js";
import { label, moment } from "./format.js";
import { redraw } from "./signals.js";

/** Each reply has the whole history, so it is asked for less often than the rest. */
const PERIOD_MS = 5000;
const ROWS_AT_ONCE = 10;

export class Events {
  shown = ROWS_AT_ONCE;
  askedAt = -Infinity;
  /** The newest first. @type {import("./api.js").ClusterEvent[]} */
  events = [];
  /** @type {Error | undefined} */
  error;

  async load() {
    if (performance.now() - this.askedAt < PERIOD_MS) return;
    this.askedAt = performance.now();
    const reply = await attempt(call("GET", "/v1/cluster/events"));
    this.error = reply instanceof Error ? reply : undefined;
    if (!this.error) this.events = reply.events.reverse();
  }

  showMore() {
    this.shown *= 4;
    redraw();
  }

  /** @param {boolean} isErrorShown whether the page says already that the node fails */
  draw(isErrorShown) {
    const rows = this.events.slice(0, this.shown).map(({ time, kind, node, space, partition, detail }) => {
      const where = [node, space, partition !== null && `partition ${partition}`].filter(Boolean).join(" · ");
      return h("tr", {}, h("td.quiet", { title: time }, moment(time)), h("td", {}, label(kind)), h("td", {}, where), h("td.detail", {}, detail));
    });
    return h(
      "section.card",
      { "aria-label": "Events" },
      h("div.heading", {}, h("h2", {}, "Recent events"), this.events.length > rows.length && button("Show older", () => this.showMore())),
      !isErrorShown && problem(this.error),
      table(["Time", "Event", "Where", "Detail"], rows, "report"),
    );
  }
}
