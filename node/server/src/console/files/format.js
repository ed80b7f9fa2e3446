// Numbers, names and times as people read them.

/** @typedef {(value: number) => string} Format */

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @type {Format} */
export const count = (value) => whole.format(value);

/** @type {Format} */
export const brief = (value) => compact.format(value).replace("K", "k");

/** @type {Format} */
export const percent = (ratio) => `${Number((ratio * 100).toFixed(1))}%`;

/** @type {Format} */
export const duration = (seconds) => (seconds >= 1 ? `${rough.format(seconds)} s` : `${rough.format(seconds * 1000)} ms`);

/** @type {Format} */
export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return `${rough.format(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} value @param {string} one @param {string} [many] */
export const counted = (value, one, many = `${one}s`) => `${count(value)} ${value === 1 ? one : many}`;

/** @param {string} text @param {number} length */
export const shortened = (text, length) => (text.length > length ? `${text.slice(0, length)}…` : text);

/** @param {number[]} values */
export const sum = (values) => values.reduce((total, value) => total + value, 0);

/** A name of the API as a label: `no_majority` gives "No majority". @param {string} name */
export const label = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");

const clock = new Intl.DateTimeFormat("en", { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });

/** In the browser's time zone. @param {string} time as RFC 3339 has it */
export const moment = (time) => clock.format(new Date(time));
