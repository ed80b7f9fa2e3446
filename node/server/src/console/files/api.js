// Calls to the node that served the page. /openapi.json describes these types in full.

/** @typedef {{ build: string | null, version_max: number | null, since: string | null, disk: { used_bytes: number, total_bytes: number } | null }} About */
/** @typedef {{ name: string, url: string, state: string, zone?: string, replicas: number } & About} NodeView */
/** @typedef {{ version: number, coordinator: string | null, nodes: NodeView[] }} ClusterView */
/** @typedef {{ severity: string, cause: string, node: string | null, space: string | null, partitions: number[], detail: string }} Finding */
/** @typedef {{ health: string, spaces: { name: string, health: string }[], findings: Finding[] }} HealthView */
/** @typedef {{ time: string, kind: string, node: string | null, space: string | null, partition: number | null, detail: string }} ClusterEvent */
/** @typedef {{ name: string, partitions: number, backups: number, storage: { driver: string } }} SpaceView */
/** @typedef {{ node: string, role: string, path: string, term: number, applied: number, entries: number, problem?: string }} ReplicaView */
/** @typedef {{ from: string | null, to: string | null, step: string, copied_bytes?: number }} MoveView */
/** @typedef {{ id: number, replicas: ReplicaView[], moves?: MoveView[] }} PartitionView */
/** @typedef {{ name: string, fields: string[], unique: boolean, state: string, progress: number, problem?: string }} IndexView */
/** @typedef {{ name: string, id: string | null, routing: string | null, indexes: IndexView[], entries: number, revision: number }} TypeView */
/** @typedef {{ indexes: string[], scanned: number, cache: number, off_heap: number, disk: number, index_only: number }} Explain */
/** @typedef {{ signal?: AbortSignal, revision?: number }} Extras what ends a call; the revision that it may replace */

const TOKEN = "tiergrid.token";
/** A call is given up after this long, unless it is a query. */
const PATIENCE_MS = 30_000;

/** A call that failed. Its status is 0 if no reply came. */
export class Refusal extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** The token lasts as long as the browser's tab. */
export const session = {
  token: () => sessionStorage.getItem(TOKEN),
  /** @param {string} token */
  begin: (token) => sessionStorage.setItem(TOKEN, token),
  end: () => sessionStorage.removeItem(TOKEN),
  /** Called when the node wants a token, or another one. */
  onRefused: () => {},
};

/**
 * A template tag that encodes each value as one segment.
 * @param {TemplateStringsArray} parts
 * @param {(string | number)[]} values
 */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

/**
 * @param {string} method
 * @param {string} url
 * @param {object} [body]
 * @param {Extras} extras
 * @returns {Promise<string>} the reply's text
 */
export async function send(method, url, body, { signal = AbortSignal.timeout(PATIENCE_MS), revision } = {}) {
  const [token, headers] = [session.token(), new Headers()];
  if (token) headers.set("authorization", `Bearer ${token}`);
  if (revision !== undefined) headers.set("if-match", `"${revision}"`);
  let response, text;
  try {
    response = await fetch(url, { method, headers, body: body && JSON.stringify(body), cache: "no-store", signal });
    text = await response.text();
  } catch {
    throw new Refusal(0, `The node at ${location.host} does not answer. Check that it runs, or open the console on another node.`);
  }
  if (response.ok) return text;
  if (response.status === 401 && token === session.token()) session.onRefused();
  const isProblem = response.headers.get("content-type") === "application/problem+json";
  throw new Refusal(response.status, isProblem ? JSON.parse(text).detail : `The reply has status ${response.status}.`);
}

/**
 * For replies that hold no documents.
 * @param {string} method
 * @param {string} url
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export const call = async (method, url, body) => JSON.parse(await send(method, url, body));

/** @template T @param {Promise<T>} promise @returns {Promise<T | Error>} */
export const attempt = (promise) => promise.catch((error) => error);

/** @returns {Promise<SpaceView[]>} */
export const listSpaces = async () => (await call("GET", "/v1/spaces")).spaces;
