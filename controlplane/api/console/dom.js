// Building the page. Text is only ever put in as text, so nothing that a user typed can become markup.

export { ask } from "./dialog.js";

/** @typedef {Node | string | number | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: Event) => unknown)>} Attributes */

const SVG_TAGS = ["svg", "rect", "line", "text", "polyline", "title", "g", "circle", "image"];

/**
 * @param {string} tag
 * @param {Attributes} attributes A function is a handler, such as `onclick`.
 * @param {...(Child | Child[])} children
 * @returns {HTMLElement}
 */
export function h(tag, attributes = {}, ...children) {
  const space = SVG_TAGS.includes(tag) ? "2000/svg" : "1999/xhtml";
  const element = /** @type {HTMLElement} */ (document.createElementNS(`http://www.w3.org/${space}`, tag));
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Object.assign(element, { [name]: value });
    else if (value !== false && value !== undefined) element.setAttribute(name, String(value));
  }
  for (const child of children.flat()) {
    if (child || child === 0) element.append(typeof child === "number" ? String(child) : child);
  }
  return element;
}

/** @param {string} selector */
export function find(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/**
 * Gives the focus to the first of some elements that can take it.
 * @param {(Element | null | undefined)[]} candidates
 * @param {FocusOptions} [options]
 */
export function refocus(candidates, options) {
  candidates.some((candidate) => {
    if (candidate instanceof HTMLElement && candidate !== document.body) candidate.focus(options);
    return candidate === document.activeElement && candidate !== document.body;
  });
}

/**
 * Changes only what differs, so that focus, selection and typing survive. An element with another
 * `data-key` is replaced, so a button never comes to stand for something else under the finger.
 * If what has the focus goes, the focus passes to what was around it, and never to another button.
 * @param {Node} parent
 * @param {Node[]} children
 */
export function update(parent, children) {
  const focused = document.activeElement;
  const around = [];
  for (let at = parent.contains(focused) ? focused : null; at; at = at.parentElement) around.push(at);
  patch(parent, children);
  const isLost = document.activeElement !== focused || focused?.matches(":disabled");
  if (around.length > 0 && isLost) refocus([...around, find("main")], { preventScroll: true });
}

/**
 * @param {Node} parent
 * @param {Node[]} children
 */
function patch(parent, children) {
  /** @param {Node} node */
  const keyOf = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;
  const wanted = new Set(children.map(keyOf));
  for (const old of [...parent.childNodes]) if (!wanted.has(keyOf(old))) old.remove();
  children.forEach((child, index) => {
    const key = keyOf(child);
    const here = parent.childNodes[index] ?? null;
    /** @type {Node | null} */
    let old = here;
    while (old && keyOf(old) !== key) old = old.nextSibling;
    if (!old || old !== here) parent.insertBefore(old ?? child, here);
    if (old instanceof Element && child instanceof Element) {
      for (const name of old.getAttributeNames()) if (!child.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of child.attributes)
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      Object.assign(old, { onclick: Reflect.get(child, "onclick") });
      patch(old, [...child.childNodes]);
    } else if (old && old.nodeValue !== child.nodeValue) {
      old.nodeValue = child.nodeValue;
    }
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

/**
 * @param {string[]} headings
 * @param {[key: string | number, ...cells: (Child | Child[])[]][]} rows
 * @param {string} empty What to say if there are none.
 */
export function table(headings, rows, empty) {
  if (rows.length === 0) return h("p", { class: "quiet" }, empty);
  const body = rows.map(([key, ...cells]) =>
    h(
      "tr",
      { "data-key": key },
      // On a narrow screen, each cell has its own heading.
      cells.map((cell, at) => h("td", { "data-label": headings[at] }, cell)),
    ),
  );
  return h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        headings.map((heading) => h("th", { scope: "col" }, heading)),
      ),
    ),
    h("tbody", {}, body),
  );
}

/**
 * @param {string} title
 * @param {Child[]} tools
 * @param {...(Child | Child[])} content
 */
export function panel(title, tools, ...content) {
  return h("section", { tabindex: -1 }, h("div", { class: "bar" }, h("h2", {}, title), tools), ...content);
}

/**
 * @param {string} text
 * @param {string} kind
 */
export function chip(text, kind = "") {
  return h("span", { class: `chip ${kind}` }, text);
}

/** Has the browser save a file. @param {Blob} content @param {string} name */
export function save(content, name) {
  const href = URL.createObjectURL(content);
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

/** @param {number} seconds */
export function duration(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const minutes =
    whole < 3600
      ? Math.floor(whole / 60)
      : `${Math.floor(whole / 3600)}:${String(Math.floor(whole / 60) % 60).padStart(2, "0")}`;
  return `${minutes}:${String(whole % 60).padStart(2, "0")}`;
}
