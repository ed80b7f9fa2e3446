// How the parts of the console ask main.js for work, without depending on it.

export const signals = new EventTarget();

/** Has the page drawn again from what is known. */
export const redraw = () => void signals.dispatchEvent(new Event("redraw"));

/** Has the cluster asked again now. */
export const changed = () => void signals.dispatchEvent(new Event("changed"));
