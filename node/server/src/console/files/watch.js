// What the console knows of the cluster. It is asked again every two seconds.

import { Refusal, attempt, call, listSpaces } from "./api.js";
import { between, read } from "./metrics.js";

export const PERIOD_MS = 2000;
/** How far back the charts reach. */
export const HISTORY_MS = 5 * 60_000;

export const known = {
  /** @type {import("./api.js").ClusterView | undefined} */
  cluster: undefined,
  /** @type {import("./api.js").SpaceView[] | undefined} */
  spaces: undefined,
  /** @type {import("./metrics.js").Readings} */
  readings: new Map(),
  /** @type {import("./metrics.js").Point[]} */
  history: [],
  /** Whether the token is limited to some spaces, and so may read no metrics. */
  isLimited: false,
  /**
   * Why some of the above is missing or out of date.
   * @type {Error | undefined}
   */
  error: undefined,
};

/** @param {unknown} outcome @param {number} status */
const isRefusal = (outcome, status) => outcome instanceof Refusal && outcome.status === status;

/** Whether the node that served the page has stopped answering. */
export const isCutOff = () => isRefusal(known.error, 0);

/** What fails to come stays as it was. */
export async function look() {
  const metrics = known.isLimited ? Promise.resolve(new Map()) : read();
  const [cluster, spaces, readings] = await Promise.all([attempt(call("GET", "/v1/cluster")), attempt(listSpaces()), attempt(metrics)]);
  known.isLimited ||= isRefusal(readings, 403);
  known.error = [cluster, spaces, !known.isLimited && readings].find((part) => part instanceof Error);
  if (!(cluster instanceof Error)) known.cluster = cluster;
  if (!(spaces instanceof Error)) known.spaces = spaces;
  if (readings instanceof Error) return;
  if (known.readings.size) known.history.push(between(known.readings, readings));
  known.history = known.history.filter(({ at }) => at > Date.now() - HISTORY_MS);
  known.readings = readings;
}
