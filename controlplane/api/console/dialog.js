// Dialogs. One covers the view and never the emergencies above it, so it is not the browser's modal kind.

import { exchange, isRefusal, readable, server } from "./api.js";
import { find, h, refocus } from "./dom.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{cover: HTMLElement, opener: Element | null}} Entry */

/** @type {Entry[]} The open dialogs. The last is in front. */
const stack = [];
let isPreparing = false;

export function hasDialog() {
  return stack.length > 0;
}

/** Closes the dialog in front, and gives the focus back to what opened it. */
export function closeDialog() {
  stack.slice(-1).forEach(close);
}

export function closeAllDialogs() {
  stack.toReversed().forEach(close);
}

/** @param {Entry} entry */
function close(entry) {
  if (!stack.includes(entry)) return;
  const wasInFront = stack.at(-1) === entry;
  stack.splice(stack.indexOf(entry), 1);
  entry.cover.remove();
  arrange();
  if (wasInFront) refocus([entry.opener, stack.at(-1)?.cover.firstElementChild, find("main")]);
}

/** Leaves only the dialog in front, and the emergencies, within reach. */
function arrange() {
  for (const part of ["header", "main"]) find(part).inert = hasDialog();
  for (const entry of stack) entry.cover.inert = entry !== stack.at(-1);
}

/**
 * Opens a dialog, and returns the function that closes it.
 * @param {string} title
 * @param {HTMLElement} form
 */
function open(title, form) {
  const dialog = h("dialog", { open: true, "aria-label": title, tabindex: -1 }, form);
  const cover = h("div", { class: "cover" }, dialog);
  // The second click of the double click that opened it must press nothing, and no click beside it takes its focus.
  let hasBeenClicked = false;
  /** @param {MouseEvent} event */
  const screen = (event) => {
    hasBeenClicked ||= event.detail === 1;
    if (event.target === cover || (event.detail > 1 && !hasBeenClicked)) {
      event.preventDefault();
      event.stopPropagation();
    }
  };
  cover.addEventListener("mousedown", screen, { capture: true });
  cover.addEventListener("click", screen, { capture: true });
  // A browser brings only a text area's first line into sight.
  cover.addEventListener("focusin", ({ target }) => {
    if (target instanceof HTMLTextAreaElement) target.scrollIntoView({ block: "nearest" });
  });
  const entry = { cover, opener: document.activeElement };
  stack.push(entry);
  find("#stage").append(cover);
  arrange();
  const fields = [...form.querySelectorAll("input, select, textarea")];
  const first = form.querySelector("[data-acts]") ? fields.filter((field) => !field.matches("[readonly]")) : fields;
  refocus([...first, form.querySelector(".safe")]);
  return () => close(entry);
}

/** A message of the server's, in the words of a form. @param {string} message */
export function plainly(message) {
  const text = readable(message)
    .replace(
      /^invalid (?:type|value): (?:string|integer|floating point|boolean) (.*?)(?:; write|, expected) /,
      "$1 will not do: write ",
    )
    .replace(/^missing field .*/, "fill this in")
    .replace(/^unknown variant (.*?), expected/, "$1 will not do: write")
    .replace(", in quotes", "")
    .replaceAll("`", "");
  return /^sips?:/.test(text) ? text : text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * Puts each line of an error beside the field that it names, or else above the buttons.
 * @param {HTMLFormElement} form
 * @param {string} message
 */
function complain(form, message) {
  for (const old of form.querySelectorAll(".field .error")) old.remove();
  for (const old of form.querySelectorAll("[aria-invalid]")) old.removeAttribute("aria-invalid");
  const rest = message.split("\n").filter((line) => {
    const [, name, text] = /^([\w.]+)(?:\[\d+\])?: (.*)/.exec(line) ?? [];
    const control = form.querySelector(`[name="${CSS.escape(name ?? "")}"]`);
    const field = control?.closest(".field");
    if (!control || !field) return true;
    field.append(h("p", { class: "error", id: `error-${name}`, role: "alert" }, plainly(text)));
    control.closest("details")?.setAttribute("open", "");
    control.setAttribute("aria-invalid", "true");
    control.setAttribute("aria-describedby", `error-${name}`);
    return false;
  });
  const [general, first] = [form.querySelector(".complaint"), form.querySelector("[aria-invalid]")];
  general?.replaceChildren(rest.map(plainly).join("\n"));
  if (message) refocus([first, general]);
  if (message) (first?.closest(".field") ?? general)?.scrollIntoView({ block: "nearest" });
}

/**
 * Shows a form in a dialog. It stays open, with the server's complaint, until `submit` succeeds.
 * The focus begins in its first field, or else on the button that does nothing.
 * @param {string} title
 * @param {Child[]} content
 * @param {string} verb What the confirming button says.
 * @param {(form: HTMLFormElement) => Promise<unknown>} submit If its result has `warnings`, they are shown.
 * If it has a function `next`, that opens the dialog that follows.
 * @param {{isDangerous?: boolean}} options A dangerous act cannot be tried again once its target has changed.
 */
export function ask(title, content, verb, submit, { isDangerous = false } = {}) {
  let isBusy = false;
  /** @param {Event} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    confirm.ariaDisabled = "true";
    complain(form, "");
    try {
      const { warnings = [], next } = Object(await submit(form));
      done();
      if (typeof next === "function") next();
      if (warnings.length > 0) tell("Done, with a warning", warningList(warnings));
    } catch (error) {
      const isOutdated = isDangerous && isRefusal(error, 404, 409, 412);
      const message = error instanceof Error ? error.message : String(error);
      complain(form, isOutdated ? `Nothing was done, because ${message}.` : message);
      if (isOutdated) {
        safe.textContent = "Close";
        safe.focus();
        confirm.remove();
      }
    }
    isBusy = false;
    confirm.ariaDisabled = null;
    dispatchEvent(new Event("refresh"));
  };
  const confirm = h("button", { class: isDangerous ? "destructive" : "primary", "data-acts": true }, verb);
  const safe = h("button", { type: "button", class: "safe", onclick: () => done() }, "Back");
  const form = /** @type {HTMLFormElement} */ (
    h(
      "form",
      { onsubmit },
      h("h2", {}, title),
      content,
      h("p", { class: "error complaint", role: "alert", tabindex: -1 }),
      h("div", { class: "bar buttons" }, safe, confirm),
    )
  );
  const done = open(title, form);
}

/**
 * Shows something in a dialog that can only be closed.
 * @param {string} title
 * @param {...(Child | Child[])} content
 */
export function tell(title, ...content) {
  const safe = h("button", { type: "button", class: "safe", onclick: () => done() }, "Close");
  const done = open(
    title,
    h("form", { onsubmit: () => false }, h("h2", {}, title), ...content, h("div", { class: "bar buttons" }, safe)),
  );
}

/** @param {string[]} warnings */
export function warningList(warnings) {
  return warnings.map((warning) => h("p", { class: "warning" }, plainly(warning)));
}

/**
 * Runs what has to ask the server before it can open a dialog. It runs once for a double click.
 * @param {() => Promise<unknown>} prepare
 */
export async function prepareDialog(prepare) {
  if (isPreparing) return;
  isPreparing = true;
  try {
    await prepare();
  } catch (error) {
    tell("That cannot be done", h("p", { class: "error" }, plainly(error instanceof Error ? error.message : "")));
    dispatchEvent(new Event("refresh"));
  }
  isPreparing = false;
}

/**
 * A button that begins a change. A viewer gets none, and it is disabled while the page is out of date.
 * @param {string} text
 * @param {import("./dom.js").Attributes} attributes
 */
export function actButton(text, attributes) {
  return !server.status?.read_only && h("button", { type: "button", "data-acts": true, ...attributes }, text);
}

/** Whether the operator may change users, groups and accounts. */
export function isAdministrator() {
  return server.status?.operator.role === "administrator";
}

/**
 * A button that begins a change which only an administrator may make.
 * @param {string} text
 * @param {import("./dom.js").Attributes} attributes
 */
export function adminButton(text, attributes) {
  return isAdministrator() && actButton(text, attributes);
}

/**
 * A button that asks first, and then sends DELETE.
 * @param {object} act
 * @param {string} act.text What the button says.
 * @param {string} act.question
 * @param {Child[]} act.effects What will follow, a paragraph each.
 * @param {string} act.verb What the confirming button says.
 * @param {string} act.path It names just what is shown, so that the server refuses if that has changed.
 */
export function action({ text, question, effects, verb, path }) {
  const onclick = () => {
    // The emergencies' buttons stay within reach behind their own dialog.
    if (stack.at(-1)?.cover.querySelector(".destructive")) closeDialog();
    const content = effects.map((effect) => effect && h("p", {}, effect));
    ask(question, content, verb, () => exchange(path, { method: "DELETE" }), { isDangerous: true });
  };
  return actButton(text, { class: "danger", "aria-label": question, "data-key": path, onclick });
}
