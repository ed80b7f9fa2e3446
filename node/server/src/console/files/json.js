// JSON that stays as it was written. `JSON.parse` would round large numbers and reorder members.

/**
 * A value with its text. An object has `members` and an array has `items`.
 * @typedef {{ text: string, members?: [name: string, value: Json][], items?: Json[] }} Json
 */

/** @param {string} source valid JSON @returns {Json} */
export function parse(source) {
  const tokens = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]]|[^\s{}[\],:"]+/g;
  const next = () => /** @type {RegExpExecArray} */ (tokens.exec(source));

  /** @param {RegExpExecArray} first @returns {Json} */
  function value(first) {
    if (first[0] !== "{" && first[0] !== "[") return { text: first[0] };
    const [members, items] = /** @type {[[string, Json][], Json[]]} */ ([[], []]);
    for (let token = next(); token[0] !== "}" && token[0] !== "]"; token = next()) {
      if (first[0] === "{") members.push([JSON.parse(token[0]), value(next())]);
      else items.push(value(token));
    }
    const text = source.slice(first.index, tokens.lastIndex);
    return first[0] === "{" ? { text, members } : { text, items };
  }
  return value(next());
}

/**
 * Of a repeated name the last counts, as in a query.
 * @param {Json | undefined} object
 * @param {string} name
 */
export const member = (object, name) => new Map(object?.members).get(name);

/**
 * A string without its quotes; anything else as it was written.
 * @param {Json | undefined} json
 * @returns {string}
 */
export const plain = (json) => (json?.text.startsWith('"') ? JSON.parse(json.text) : (json?.text ?? ""));

/** @param {Json} json @param {string} [indent] @returns {string} */
export function pretty({ text, members, items }, indent = "") {
  const deeper = `${indent}  `;
  const lines =
    members?.map(([name, value]) => `${JSON.stringify(name)}: ${pretty(value, deeper)}`) ??
    items?.map((item) => pretty(item, deeper));
  return lines?.length ? `${text[0]}\n${deeper}${lines.join(`,\n${deeper}`)}\n${indent}${text.at(-1)}` : text;
}
