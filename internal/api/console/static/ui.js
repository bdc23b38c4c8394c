// The parts that pages are made of.

import { h } from "./dom.js";
import { bytes, capital, count } from "./format.js";

export const button = (text, onclick, { kind = "", label, disabled } = {}) =>
  h(`button.${kind}`, { type: "button", onclick, "aria-label": label, disabled }, text);

export const heading = (title, about, ...controls) =>
  h("header.heading", h("div", h("h1", title), h("p.muted", about)), h("div.controls", controls));

export const card = (title, body, aside) => h("section.card", h("header", h("h2", title), aside), body);

export const empty = (title, advice, ...controls) => h("div.empty", h("strong", title), h("p.muted", advice), controls);

export const notice = (tone, ...content) => h(`div.notice.${tone}`, { role: tone === "bad" ? "alert" : "status" }, content);

export const notes = (texts) => (texts ?? []).map((text) => notice("warn", capital(text)));

// caveats says what an answer may be missing, and passes on its notes.
export const caveats = (answer) => [
  answer.stale && notice("warn", "This may be out of date: the node could not confirm it with a leader."),
  answer.unanswered?.length > 0 && notice("warn", `No answer from ${answer.unanswered.join(", ")}. Requests served there are missing here.`),
  answer.dropped > 0 && notice("warn", `${count(answer.dropped)} refusals came too fast to be recorded.`),
  notes(answer.notes),
];

// table takes columns of [title, cell(row), class]. On a phone each row becomes
// a card, with the titles as labels. A long string in a column of the class "text" is shortened.
export function table(columns, rows) {
  const shown = columns.filter(Boolean);
  const head = ([title, , kind = ""]) => h(`th.${kind}`, { scope: "col" }, title || h("span.unseen", "Actions"));
  const cell = (row) => ([title, content, kind = ""]) => {
    const value = content(row);
    return h(`td.${kind}`, { "data-label": typeof title === "string" && title }, kind === "text" && typeof value === "string" ? brief(value) : value);
  };
  return h("div.table", h("table", h("thead", h("tr", shown.map(head))), h("tbody", rows.map((row) => h("tr", shown.map(cell(row)))))));
}

// facts takes pairs of a name and a value.
export const facts = (...pairs) => h("dl.facts", pairs.filter(Boolean).map(([name, value]) => h("div", h("dt.muted", name), h("dd", value))));

// brief shows the first lines of a text that may be long, and all of it once it has the focus.
export const brief = (text) => h("bdi.lines", { tabindex: text.length > 80 && 0 }, text);

// On a phone a row takes several lines.
export const pageSize = matchMedia("(max-width: 44rem)").matches ? 15 : 50;

export const skipped = (page) => Math.max(0, parseInt(page.params.skip, 10) || 0);

export function pageButton(page, text, params, disabled) {
  return button(text, () => {
    page.set(params);
    scrollTo(0, 0);
  }, { kind: "small", disabled });
}

// pager moves page.params.skip through total items, or as far as maxSkip.
export function pager(page, total, maxSkip = Infinity) {
  const skip = skipped(page);
  const last = Math.min(maxSkip, Math.floor((total - 1) / pageSize) * pageSize);
  const step = (text, to, disabled) => pageButton(page, text, { skip: to }, disabled);
  return h("nav.pager", { "aria-label": "Pages" },
    h("span.muted", `${count(skip + 1)}–${count(Math.min(skip + pageSize, total))} of ${count(total)}`,
      skip >= maxSkip && ". Narrow the filters to see further."),
    total > pageSize && h("div.controls",
      step("First", 0, skip === 0), step("Previous", Math.max(0, skip - pageSize), skip === 0),
      step("Next", skip + pageSize, skip >= last), step("Last", last, skip >= last)));
}

// pastTheEnd goes to the last page if the present one no longer exists.
export function pastTheEnd(page, total) {
  if (total === 0 || skipped(page) < total) return false;
  page.set({ skip: Math.floor((total - 1) / pageSize) * pageSize }, { replace: true });
  return true;
}

export const field = (label, control, hint) => h("label.field", h("span", label), control, hint && h("small.muted", hint));

export const input = (name, attributes = {}) =>
  h("input", { name, autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });

export const textarea = (name, { value = "", ...attributes } = {}) =>
  Object.assign(h("textarea", { name, rows: 5, autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes }), { defaultValue: value });

// checkSize refuses a file before it is sent.
export function checkSize(file, limit, advice = "") {
  if (file.size > limit) throw new Error(`That is ${bytes(file.size)}, and the limit is ${bytes(limit)}. ${advice}`);
}

// more folds away the fields that few need.
export const more = (open, ...fields) => h("details.more", { open: Boolean(open) }, h("summary", "More options"), h("div.form", fields));

// reveal shows and enables only those parts whose key is the value of control.
export function reveal(control, parts) {
  const sets = Object.entries(parts).map(([key, fields]) => h("fieldset.form", { "data-key": key }, fields));
  const show = () => sets.forEach((set) => (set.hidden = set.disabled = set.dataset.key !== control.value));
  control.addEventListener("change", show);
  show();
  return sets;
}

// select takes options of [value, text]. A chosen value that is not among them is added.
export function select(name, options, chosen = options[0][0]) {
  const all = options.some(([value]) => value === chosen) ? options : [...options, [chosen, chosen]];
  return h("select", { name }, all.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));
}

export const checkbox = (name, label, checked = false) => h("label.checkbox", h("input", { type: "checkbox", name, checked }), label);

export const values = (form) => Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, value instanceof File ? value : value.trim()]));

// filters keeps its fields in the page's address as they are typed.
export function filters(page, ...fields) {
  let timer;
  const apply = () => page.set({ ...values(element), skip: 0 }, { replace: true });
  const after = (delay) => {
    clearTimeout(timer);
    timer = setTimeout(apply, delay);
  };
  const element = h("form.filters", {
    role: "search",
    oninput: (event) => after(event.target.matches("select") ? 0 : 250),
    onsubmit: (event) => event.preventDefault(),
  }, fields);
  return element;
}

// form runs submit(values) once at a time, and shows its error beside the fields.
export function form(fields, buttons, submit) {
  const problem = h("div.problem");
  const element = h("form.form", { onsubmit }, fields, problem, h("footer.controls", buttons));
  async function onsubmit(event) {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    problem.replaceChildren();
    try {
      await submit(values(element));
    } catch (error) {
      problem.append(notice("bad", capital(error.message)));
      problem.scrollIntoView({ block: "nearest" });
    }
    element.ariaBusy = null;
  }
  return element;
}

// dialog shows a form until submit succeeds or the user leaves, and resolves to
// whether it succeeded. If submit returns false the dialog stays.
export function dialog({ title, body, verb, danger, cancel = true, submit = () => {} }) {
  const buttons = [cancel && button("Cancel", () => element.close()), h(danger ? "button.danger" : "button.primary", verb)];
  const element = h("dialog", { "aria-label": title }, h("h2", title), form(body, buttons, async (entered) => {
    try {
      if ((await submit(entered)) !== false) element.close("done");
    } catch (error) {
      if (element.open) throw error;
      fail(error); // the user left while waiting, and must still hear of it
    }
  }));
  document.body.append(element);
  element.showModal();
  return new Promise((resolve) => element.addEventListener("close", () => {
    element.remove();
    resolve(element.returnValue === "done");
  }));
}

export const confirm = (title, warnings, verb) => dialog({ title, body: warnings.map((text) => h("p", text)), verb, danger: true });

const maxToasts = 3;

// toast reports an outcome, with an optional detail. One with notes or an error stays until it is dismissed.
export function toast(text, { detail, notes, undo, tone = notes?.length ? "warn" : "good" } = {}) {
  const stack = document.getElementById("toasts");
  const element = h(`div.toast.${tone}`,
    h("div", h("strong", text), detail && h("p.muted", detail), (notes ?? []).map((note) => h("p", capital(note)))),
    undo && button("Undo", () => {
      element.remove();
      undo().catch(fail);
    }, { kind: "small.undo" }),
    button("×", () => element.remove(), { kind: "small.quiet", label: "Dismiss" }));
  stack.append(element);
  if (stack.children.length > maxToasts) (stack.querySelector(".good:not(:last-child)") ?? stack.firstChild).remove();
  const expire = () => (element.matches(":hover, :focus-within") ? setTimeout(expire, 2000) : element.remove());
  if (tone === "good") setTimeout(expire, undo ? 20_000 : 5000);
}

export const fail = (error) => toast(capital(error.message), { tone: "bad" });
