// The nodes' metrics, and the rates that follow from two readings of them.

import { call } from "./api.js";
import { sum } from "./format.js";

/** @typedef {{ name: string, labels: Record<string, string>, value: number }} Sample */
/** @typedef {Map<string, Reading>} Readings by node; one that did not answer is left out */
/** @typedef {{ at: number, reads: number, writes: number, errors: number, median: number, p99: number, hitRate: number }} Point */

/** All the metrics that the console uses. */
const NAMES = {
  uptime: "tiergrid_uptime_seconds",
  requests: "tiergrid_requests_total",
  latency: "tiergrid_request_duration_seconds",
  hits: "tiergrid_cache_hits_total",
  misses: "tiergrid_cache_misses_total",
  budget: "tiergrid_memory_budget_bytes",
  memory: "tiergrid_memory_bytes",
  watermark: "tiergrid_memory_watermark_bytes",
  offHeapUsed: "tiergrid_off_heap_used_bytes",
  offHeapHeld: "tiergrid_off_heap_held_bytes",
  offHeapMax: "tiergrid_off_heap_max_bytes",
  fragmentation: "tiergrid_off_heap_fragmentation_ratio",
  fragments: "tiergrid_off_heap_fragments",
  primaries: "tiergrid_primaries",
};

/** @typedef {keyof typeof NAMES} Metric */
/** @typedef {(labels: Record<string, string>) => boolean} Wanted */

/** One node's metrics at one moment. */
export class Reading {
  /** @param {Sample[]} samples */
  constructor(samples) {
    this.samples = samples;
  }

  /**
   * The sum of a metric's samples. Of a histogram, its buckets are taken.
   * @param {Metric} metric
   * @param {Wanted} [wanted]
   */
  get(metric, wanted = () => true) {
    const name = metric === "latency" ? `${NAMES.latency}_bucket` : NAMES[metric];
    return sum(this.samples.filter((sample) => sample.name === name && wanted(sample.labels)).map(({ value }) => value));
  }
}

/** @returns {Promise<Readings>} */
export async function read() {
  /** @type {{ nodes: { name: string, samples: Sample[], problem?: string }[] }} */
  const { nodes } = await call("GET", `/v1/cluster/metrics?names=${Object.values(NAMES).join(",")}`);
  return new Map(nodes.filter((node) => !node.problem).map((node) => [node.name, new Reading(node.samples)]));
}

/**
 * Interpolates within a bucket, as Prometheus does.
 * @param {[end: number, count: number][]} buckets cumulative and in order; the last has no end
 * @param {number} share
 */
function quantile(buckets, share) {
  const rank = share * (buckets.at(-1)?.[1] ?? 0);
  if (!rank) return NaN;
  const at = buckets.findIndex(([, count]) => count >= rank);
  const [[start, below], [end, within]] = [buckets[at - 1] ?? [0, 0], buckets[at]];
  return Number.isFinite(end) ? start + ((end - start) * (rank - below)) / (within - below) : start;
}

/**
 * What the cluster did between two readings. A figure that nothing supports is NaN.
 * @param {Readings} before
 * @param {Readings} after
 * @returns {Point}
 */
export function between(before, after) {
  const spans = [...after].flatMap(([node, now]) => {
    const then = before.get(node);
    const seconds = now.get("uptime") - (then?.get("uptime") ?? NaN);
    return then && seconds > 0 ? [{ then, now, seconds }] : [];
  });
  /** @param {Metric} metric @param {Wanted} [wanted] */
  function rate(metric, wanted) {
    const rates = spans.map(({ then, now, seconds }) => (now.get(metric, wanted) - then.get(metric, wanted)) / seconds);
    return rates.length ? sum(rates.map((value) => Math.max(0, value))) : NaN;
  }
  /** @type {Wanted} */
  const onData = ({ kind }) => kind !== "other";
  const ends = new Set(spans.flatMap(({ now }) => now.samples.flatMap(({ labels }) => labels.le ?? [])));
  /** @type {[number, number][]} */
  const buckets = [...ends].map((le) => [Number(le), rate("latency", (labels) => labels.le === le && onData(labels))]);
  return {
    at: Date.now(),
    reads: rate("requests", ({ kind }) => kind === "read"),
    writes: rate("requests", ({ kind }) => kind === "write"),
    errors: rate("requests", (labels) => onData(labels) && (labels.status >= "500" || labels.status === "429")),
    median: quantile(buckets, 0.5),
    p99: quantile(buckets, 0.99),
    hitRate: rate("hits") / (rate("hits") + rate("misses")),
  };
}
