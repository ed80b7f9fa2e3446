// The cluster's own verdict on whether writes can commit, and what it finds wrong.

import { attempt, send } from "./api.js";
import { h, table } from "./dom.js";
import { counted, label } from "./format.js";
import { isCutOff } from "./watch.js";

/** An older verdict is not shown as if it still held. */
const PATIENCE_MS = 6000;
const FINDINGS_SHOWN = 20;
/** @type {Record<string, string>} */
const LOOKS = { healthy: "good", moving: "busy", warning: "warn", degraded: "warn", unavailable: "bad" };

/** @type {import("./api.js").HealthView | Error | undefined} */
let answer;

export async function askHealth() {
  const reply = send("GET", "/v1/cluster/health", undefined, { signal: AbortSignal.timeout(PATIENCE_MS) });
  answer = await attempt(reply.then(JSON.parse));
}

const view = () => (answer instanceof Error || isCutOff() ? undefined : answer);

/** @param {string} state a health or a severity @param {string} [text] */
const pill = (state, text = label(state)) => h(`span.pill.${LOOKS[state] ?? "warn"}`, {}, text);

/** The health with its gravest cause, for the header. */
export function verdict() {
  const known = view();
  if (!known) return answer && pill("unavailable", "No answer");
  const { health, findings } = known;
  if (!findings.length) return pill(health);
  if (findings[0].severity === "warning") return pill("warning", `${label(health)}, ${counted(findings.length, "warning")}`);
  return pill(health, `${label(health)}: ${label(findings[0].cause).toLowerCase()}`);
}

/** Nothing for a space that is healthy. @param {string} space */
export function spaceHealth(space) {
  const health = view()?.spaces.find(({ name }) => name === space)?.health;
  return health && health !== "healthy" ? pill(health) : null;
}

export function findings() {
  const all = view()?.findings ?? [];
  if (!all.length) return null;
  const rows = all.slice(0, FINDINGS_SHOWN).map(({ severity, cause, node, space, partitions, detail }) => {
    const part = partitions.length > 1 ? counted(partitions.length, "partition") : partitions.map((id) => `partition ${id}`)[0];
    const cells = [pill(severity), label(cause), [node, space, part].filter(Boolean).join(" · ")];
    return h("tr", {}, cells.map((cell) => h("td", {}, cell)), h("td.detail", {}, detail));
  });
  const more = all.length > rows.length && h("span.quiet", {}, `The gravest ${rows.length} of ${all.length}`);
  return h(
    "section.card",
    { "aria-label": "Findings", "data-key": "findings" },
    h("div.heading", {}, h("h2", {}, "What is wrong"), more),
    table(["Severity", "Likeliest cause", "Where", "Detail"], rows, "report"),
  );
}
