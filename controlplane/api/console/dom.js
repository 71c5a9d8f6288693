// Building the page. Text is only ever put in as text, so nothing that a user typed can become markup.

/** @typedef {Node | string | number | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: Event) => unknown)>} Attributes */

const SVG_TAGS = ["svg", "rect", "line", "text", "polyline", "title"];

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
 * Changes only what differs, so that focus, selection and typing survive. An element with another
 * `data-key` is replaced, so a button never comes to stand for something else under the finger.
 * @param {Node} parent
 * @param {Node[]} children
 */
export function update(parent, children) {
  /** @param {Node} node */
  const keyOf = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;
  const wanted = new Set(children.map(keyOf));
  for (const old of [...parent.childNodes]) if (!wanted.has(keyOf(old))) old.remove();
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old || keyOf(old) !== keyOf(child)) {
      parent.insertBefore(child, old ?? null);
    } else if (old instanceof Element && child instanceof Element) {
      for (const name of old.getAttributeNames()) if (!child.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of child.attributes)
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      Object.assign(old, { onclick: Reflect.get(child, "onclick") });
      update(old, [...child.childNodes]);
    } else if (old.nodeValue !== child.nodeValue) {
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
      cells.map((cell) => h("td", {}, cell)),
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
  return h("section", {}, h("div", { class: "bar" }, h("h2", {}, title), tools), ...content);
}

/**
 * @param {string} text
 * @param {string} kind
 */
export function chip(text, kind = "") {
  return h("span", { class: `chip ${kind}` }, text);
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

/**
 * Shows a form in a dialog. It stays open, with the server's complaint, until `submit` succeeds.
 * @param {string} title
 * @param {Child[]} content
 * @param {string} verb
 * @param {(form: HTMLFormElement) => Promise<unknown>} submit
 */
export function ask(title, content, verb, submit) {
  const dialog = /** @type {HTMLDialogElement} */ (find("dialog"));
  const complaint = h("p", { class: "error", role: "alert" });
  /** @param {Event} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    const form = /** @type {HTMLFormElement} */ (event.target);
    form.querySelector("[aria-invalid]")?.removeAttribute("aria-invalid");
    try {
      await submit(form);
      dialog.close();
      dispatchEvent(new Event("refresh"));
    } catch (error) {
      complaint.textContent = error instanceof Error ? error.message : String(error);
      const field =
        error instanceof Error && form.querySelector(`[name="${CSS.escape(String(error.cause).split(/[[.]/)[0])}"]`);
      if (field instanceof HTMLElement) {
        field.closest("details")?.setAttribute("open", "");
        field.setAttribute("aria-invalid", "true");
        field.focus();
      }
    }
  };
  const buttons = [
    h("button", { class: "primary" }, verb),
    h("button", { type: "button", onclick: () => dialog.close() }, "Back"),
  ];
  dialog.setAttribute("aria-label", title);
  dialog.replaceChildren(
    h("form", { onsubmit }, h("h2", {}, title), content, complaint, h("div", { class: "bar" }, buttons)),
  );
  if (!dialog.open) dialog.showModal();
}
