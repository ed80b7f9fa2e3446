// Dialogs, and the fields of their forms.

import { button, find, h, problem, show } from "./dom.js";
import { changed } from "./signals.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {(name: string) => string} Values what a field holds, trimmed */

const NOTICE_MS = 6000;
let noticeTimer = 0;

/** @param {string} text */
function notify(text) {
  show(find("#notice"), text);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => show(find("#notice")), NOTICE_MS);
}

/** @param {string} title @param {(close: () => void) => Child} content */
export function dialog(title, content) {
  const box = /** @type {HTMLDialogElement} */ (h("dialog", { "aria-label": title, onclose: () => box.remove() }));
  show(box, h("h2", {}, title), content(() => box.close()));
  document.body.append(box);
  box.showModal();
}

/**
 * A handler for a form's `submit`.
 * @param {(values: Values) => void} use
 */
export const submitted = (use) => (/** @type {SubmitEvent} */ event) => {
  event.preventDefault();
  const data = new FormData(/** @type {HTMLFormElement} */ (event.target));
  use((name) => String(data.get(name) ?? "").trim());
};

/**
 * A form that stays open, with the reason, if its action fails.
 * @param {string} title
 * @param {Child[]} fields
 * @param {string | null} verb the button's label; null if nothing can be done
 * @param {(values: Values) => Promise<string>} act gives what to tell of its success
 */
export function form(title, fields, verb, act) {
  dialog(title, (close) => {
    const [failure, submit] = [h("div"), h("button.main", { type: "submit" }, verb)];
    const onsubmit = submitted(async (values) => {
      show(failure);
      submit.toggleAttribute("disabled", true);
      try {
        notify(await act(values));
        close();
        changed();
      } catch (error) {
        show(failure, problem(/** @type {Error} */ (error)));
        submit.toggleAttribute("disabled", false);
      }
    });
    return h("form", { onsubmit }, ...fields, failure, h("div.actions", {}, button(verb ? "Cancel" : "Close", close), verb && submit));
  });
}

/** @param {string} label @param {import("./dom.js").Attributes} attributes @param {string} [hint] */
export const input = (label, attributes, hint) =>
  h("label", {}, label, h("input", { autocomplete: "off", spellcheck: "false", ...attributes }), hint && h("small", {}, hint));

/** @param {string} label @param {string} name @param {[value: string, text: string][]} options */
export const choice = (label, name, options) =>
  h("label", {}, label, h("select", { name }, options.map(([value, text]) => h("option", { value }, text))));
