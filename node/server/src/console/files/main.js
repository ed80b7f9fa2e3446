// The frame of the console: its pages, signing in, the theme, and asking the cluster again and again.

import { session } from "./api.js";
import { Browser } from "./browser.js";
import { input, submitted } from "./dialog.js";
import { button, find, h, problem, show } from "./dom.js";
import { askHealth, verdict } from "./health.js";
import { Overview } from "./overview.js";
import { changed, signals } from "./signals.js";
import { PERIOD_MS, isCutOff, known, look } from "./watch.js";

const THEME = "tiergrid.theme";
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

/** @type {Overview | Browser} */
let page = new Overview();
/**
 * Set while the node wants a token, with what was wrong with the last one.
 * @type {{ error?: Error } | undefined}
 */
let signingIn;

const theme = () => localStorage.getItem(THEME) ?? (systemIsDark.matches ? "dark" : "light");

function switchTheme() {
  localStorage.setItem(THEME, theme() === "dark" ? "light" : "dark");
  draw();
}

/**
 * Loading the page anew leaves nothing of what the last token could see.
 * @param {string} [token]
 */
function restartWith(token) {
  if (token) session.begin(token);
  else session.end();
  location.reload();
}

function signInForm() {
  return h(
    "form.card.sign-in",
    { onsubmit: submitted((value) => restartWith(value("token"))) },
    h("h2", {}, "Sign in"),
    h("p.quiet", {}, "This cluster needs an access token. It is kept only until this tab is closed."),
    input("Token", { name: "token", type: "password", required: true, pattern: "\\s*[!-~]+\\s*", autofocus: true }),
    problem(signingIn?.error),
    h("button.main", { type: "submit" }, "Sign in"),
  );
}

function header() {
  /** @param {string} label @param {string} href @param {boolean} isCurrent */
  const tab = (label, href, isCurrent) => h("a", { href, "aria-current": isCurrent && "page" }, label);
  return [
    h("h1", {}, h("img", { src: "/console/icon.svg", alt: "" }), "Tiergrid"),
    h("nav", {}, !signingIn && [tab("Cluster", "#/", page instanceof Overview), tab("Data", "#/data", page instanceof Browser)]),
    h("div", { role: "status" }, !signingIn && verdict()),
    button(theme() === "dark" ? "Light" : "Dark", switchTheme),
    session.token() !== null && button("Sign out", () => restartWith()),
  ];
}

function draw() {
  document.documentElement.dataset.theme = theme();
  show(find("header"), header());
  if (signingIn) show(find("main"), signInForm());
  else show(find("main"), h("div.banner", {}, problem(known.error)), h(isCutOff() ? "div.page.stale" : "div.page", {}, page.draw()));
}

function navigate() {
  const [, name, space, type] = location.hash.split("/");
  if (page instanceof Browser) page.leave();
  page = name === "data" ? new Browser(space, type) : new Overview();
  draw();
  changed();
}

session.onRefused = () => {
  signingIn ??= { error: session.token() ? new Error("The node does not accept that token.") : undefined };
  session.end();
  document.querySelector("dialog")?.close();
  draw();
};
signals.addEventListener("redraw", draw);
systemIsDark.addEventListener("change", draw);
document.addEventListener("visibilitychange", changed);
addEventListener("hashchange", navigate);

/** Asks and draws every two seconds, and at once after a change. @param {() => Promise<void>} ask */
async function repeat(ask) {
  let wake = () => {};
  signals.addEventListener("changed", () => wake());
  while (!signingIn) {
    const woken = new Promise((resolve) => (wake = () => resolve(undefined)));
    if (!document.hidden) {
      await ask();
      draw();
    }
    await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, PERIOD_MS))]);
  }
}

navigate();
// The health is asked apart, since the other calls are slowest just when it is bad.
repeat(askHealth);
repeat(async () => {
  await look();
  if (!signingIn) await page.load();
});
