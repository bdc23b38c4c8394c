// A Page is one visit to one address: its element, its parameters and its reads.
// Leaving it ends all that it started.

import { fill, h } from "./dom.js";
import { capital, href } from "./format.js";
import { button, notice } from "./ui.js";

export class Page {
  #left = new AbortController();
  #reads = [];

  constructor(name, params, root) {
    Object.assign(this, { name, params, root });
  }

  get signal() {
    return this.#left.signal;
  }

  leave() {
    this.#left.abort();
  }

  // set changes parameters in the address, and reads again.
  set(changes, { replace } = {}) {
    if (this.signal.aborted) return;
    Object.assign(this.params, changes);
    history[replace ? "replaceState" : "pushState"](null, "", href(this.name, this.params));
    this.refresh();
  }

  refresh() {
    for (const read of this.#reads) read();
  }

  // watch calls show(await load(signal)) now, on each refresh and, given every,
  // that many milliseconds after each answer. A new read cancels the one before,
  // so a slow answer never replaces a later one. The element returned shows failures.
  watch(load, show, every) {
    const status = h("div.status", h("p.muted.loading", "Loading…"));
    let latest, timer, shown, shownFor;
    const tick = () => (document.hidden ? (timer = setTimeout(tick, 500)) : read());
    const read = async () => {
      if (this.signal.aborted) return;
      clearTimeout(timer);
      latest?.abort();
      latest = new AbortController();
      const signal = AbortSignal.any([latest.signal, this.signal]);
      try {
        const answer = await load(signal);
        if (signal.aborted) return;
        fill(status);
        [shown, shownFor] = [true, ""];
        show(answer);
      } catch (error) {
        if (signal.aborted) return;
        // Repeating an alert would have a screen reader repeat it too.
        if (shownFor !== error.message) {
          fill(status, notice("bad", h("span", capital(error.message), shown && h("span.muted", " Showing the last answer.")),
            button("Try again", read, { kind: "small" })));
        }
        shownFor = error.message;
      }
      if (every && !signal.aborted) timer = setTimeout(tick, every);
    };
    this.#reads.push(read);
    read();
    return status;
  }
}
