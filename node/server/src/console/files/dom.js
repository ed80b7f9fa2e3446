// Building the page. A string always becomes a text node: nothing here or elsewhere parses markup.

/** @typedef {Node | string | number | false | null | undefined} Leaf */
/** @typedef {Leaf | Leaf[] | Leaf[][]} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => void)>} Attributes */

const SVG_TAGS = new Set(["svg", "path", "rect", "line", "title"]);
const HANDLERS = ["onclick", "onsubmit"];

/**
 * An element.
 * @param {string} selector its tag and classes, such as `div.card.wide`
 * @param {Attributes} attributes a function among them handles that event; one that is false or missing is left out
 * @param {Child[]} children
 * @returns {HTMLElement}
 */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const namespace = SVG_TAGS.has(tag) ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml";
  const element = /** @type {HTMLElement} */ (document.createElementNS(namespace, tag));
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.classList.add(...classes.filter(Boolean));
  for (const node of nodes(children)) element.append(node);
  return element;
}

/** @param {Child[]} children @returns {Node[]} */
function nodes(children) {
  const present = children.flat(3).filter((child) => child !== false && child != null);
  return present.map((child) => (child instanceof Node ? child : new Text(String(child))));
}

/**
 * Gives an element new children. What is the same stays in place, and so keeps its focus, selection and input.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function show(parent, ...children) {
  const [wanted, present] = [nodes(children), [...parent.childNodes]];
  wanted.forEach((node, at) => {
    const old = present[at];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName || keyOf(old) !== keyOf(node)) old.replaceWith(node);
    else if (old instanceof Element && node instanceof Element) update(old, node);
    else if (old.nodeValue !== node.nodeValue) old.nodeValue = node.nodeValue;
  });
  present.slice(wanted.length).forEach((node) => node.remove());
}

/**
 * Elements with different keys never stand in for each other.
 * @param {Node} node
 */
const keyOf = (node) => (node instanceof Element ? node.getAttribute("data-key") : null);

/** @param {Element} old @param {Element} model */
function update(old, model) {
  old.getAttributeNames().forEach((name) => model.hasAttribute(name) || old.removeAttribute(name));
  for (const { name, value } of model.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  HANDLERS.forEach((name) => Reflect.set(old, name, Reflect.get(model, name)));
  show(old, [...model.childNodes]);
}

/** @param {string} selector @returns {HTMLElement} */
export const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @param {string} label @param {() => void} onclick @param {string} [look] a class */
export const button = (label, onclick, look = "") => h(`button.${look}`, { type: "button", onclick }, label);

/**
 * What stands where there is nothing to show.
 * @param {string} title
 * @param {Child[]} advice
 */
export const empty = (title, ...advice) => h("div.empty", {}, h("strong", {}, title), ...advice);

/**
 * A failure. The node puts names between backticks.
 * @param {Error | null | undefined} error
 */
export function problem(error) {
  const parts = error?.message.replace(/^[a-z]/, (first) => first.toUpperCase()).split(/`([^`]+)`/);
  return parts && h("p.problem", { role: "alert" }, parts.map((part, at) => (at % 2 ? h("code", {}, part) : part)));
}

/** @param {string[]} headings @param {Child[]} rows @param {string} [look] a class */
export function table(headings, rows, look = "") {
  const head = h("thead", {}, h("tr", {}, headings.map((heading) => h("th", {}, heading))));
  return h("div.scroll", {}, h(`table.${look}`, {}, head, h("tbody", {}, ...rows)));
}

/**
 * Names with their values.
 * @param {[string, Child][]} pairs
 */
export const facts = (pairs) =>
  h("dl", {}, pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))));

/**
 * A coloured square with its meaning.
 * @param {string} look a class
 * @param {Child[]} meaning
 */
export const key = (look, ...meaning) => h("span.key", {}, h(`i.${look}`), ...meaning);
