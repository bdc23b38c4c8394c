// Builds elements. Every string becomes a text node, never markup.

// Characters that would hide or reorder their neighbours: controls, bidi marks and zero widths.
const invisible = /[\p{Cc}\p{Bidi_Control}\u200b\u2028\u2029\u2060\ufeff]/gu;

const visible = (text) =>
  String(text).replace(invisible, (c) => "\\u" + c.charCodeAt(0).toString(16).padStart(4, "0"));

// Leaves out what is absent, so that callers can write `condition && element`.
const nodes = (children) =>
  children.flat(Infinity).filter((c) => c || c === 0).map((c) => (c instanceof Node ? c : visible(c)));

function build(element, classes, rest) {
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  element.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice("on".length), value);
    else if (value === true) element.setAttribute(name, "");
    else if (name === "title" && value) element.title = visible(value);
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...nodes(rest));
  return element;
}

// h("a.button", {href}, "text", child) makes an element. The attributes are optional.
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElement(tag), classes, rest);
}

export function svg(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), classes, rest);
}

const identity = (element) => element.getAttribute("aria-label") ?? element.getAttribute("href") ?? element.textContent;

// fill replaces an element's children. If the focus was among them, it moves to
// the new control of the same name, or else to the element.
export function fill(element, ...children) {
  const focused = document.activeElement;
  const inside = focused !== element && element.contains(focused);
  element.replaceChildren(...nodes(children));
  if (!inside) return;
  const twin = [...element.querySelectorAll("a, button, input")].find((e) => !e.disabled && identity(e) === identity(focused));
  if (!twin) element.tabIndex = -1;
  (twin ?? element).focus({ preventScroll: true });
}

// update is fill for what is read over and over. It keeps children that look the
// same, and with them a selection or a click that is under way.
export function update(element, ...children) {
  const next = element.cloneNode();
  next.append(...nodes(children));
  if (!next.isEqualNode(element)) fill(element, [...next.childNodes]);
}
