// The page that shows the cluster at a glance.

import { attempt, call, path } from "./api.js";
import { charts } from "./charts.js";
import { button, empty, h } from "./dom.js";
import { Events } from "./events.js";
import { counted } from "./format.js";
import { createSpace } from "./forms.js";
import { findings } from "./health.js";
import { map, mapLegend } from "./map.js";
import { nodes } from "./nodes.js";
import { changed } from "./signals.js";
import { known } from "./watch.js";

/** Each map costs a call to every node, so they are shown this many at a time. */
const MAPS_AT_ONCE = 12;

export class Overview {
  mapsShown = MAPS_AT_ONCE;
  /** @type {Map<string, import("./api.js").PartitionView[] | Error>} */
  partitions = new Map();
  events = new Events();

  async load() {
    await Promise.all([this.loadMaps(), known.isLimited || this.events.load()]);
  }

  async loadMaps() {
    const shown = (known.spaces ?? []).slice(0, this.mapsShown);
    const replies = await Promise.all(shown.map(({ name }) => attempt(call("GET", path`/v1/spaces/${name}/partitions`))));
    // When the node itself is gone, the page says so once and keeps the last maps.
    if (known.error && replies.some((reply) => reply instanceof Error)) return;
    this.partitions = new Map(shown.map(({ name }, at) => [name, replies[at].partitions ?? replies[at]]));
  }

  showMore() {
    this.mapsShown += MAPS_AT_ONCE;
    changed();
  }

  draw() {
    const { cluster, spaces = [], readings, history, error } = known;
    if (!cluster) return error ? null : empty("Loading…");
    const maps = spaces.slice(0, this.mapsShown).map((space) => map(space, this.partitions.get(space.name), cluster.nodes));
    const hidden = spaces.length - maps.length;
    return [
      findings(),
      known.isLimited ? h("p.quiet", {}, "Charts, memory and events need a token for all spaces.") : charts(history),
      nodes(cluster, readings),
      h(
        "section.card",
        { "aria-label": "Partitions" },
        h("div.heading", {}, h("h2", {}, "Partitions"), maps.length > 0 && mapLegend(), button("New space", createSpace, "main")),
        maps.length ? h("div.maps", {}, maps) : empty("No spaces yet", "A space holds entries, spread over the nodes in partitions."),
        hidden > 0 && button(`Show more of ${counted(hidden, "other space")}`, () => this.showMore()),
      ),
      !known.isLimited && this.events.draw(Boolean(error)),
    ];
  }
}
