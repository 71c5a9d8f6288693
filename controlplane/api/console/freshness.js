// Whether the page is current. What is not loses its colours and its buttons, and says since when.

import { find, h, refocus, update } from "./dom.js";

/** How long after it was due an answer is missed. */
const GRACE_MS = 3500;

/** Something that the page asks the server for again and again. */
class Source {
  /** When it was last current. */
  heard = Date.now();
  /** When its next answer is due. */
  due = Date.now();
  /** Why its last request failed, if it did. */
  failure = "";

  /** Notes that it is current, and will be asked for again within this time. @param {number} periodMs */
  succeed(periodMs) {
    [this.heard, this.due, this.failure] = [Date.now(), Date.now() + periodMs, ""];
    review();
  }

  /** @param {unknown} error */
  fail(error) {
    this.failure = error instanceof Error ? error.message : String(error);
    review();
  }

  /** Why it is out of date, if it is. A cut that is silent shows only as an answer that is late. */
  get fault() {
    return this.failure || (Date.now() > this.due + GRACE_MS ? "The server does not answer." : "");
  }
}

export const sources = { status: new Source(), emergencies: new Source(), view: new Source() };

let [isWatching, headline] = [false, ""];
/** @type {{button: Element, refuge: Element | null} | undefined} The button that had the focus when it was disabled. */
let displaced;

/** Begins or ends the watch, which is on while someone is signed in. @param {boolean} isOn */
export function watch(isOn) {
  [isWatching, headline] = [isOn, ""];
  for (const source of Object.values(sources)) source.succeed(0);
}

/** Sets the tab's title, which also says when the page is out of date. @param {string} text */
export function setTitle(text) {
  headline = text;
}

/** Marks whatever is out of date, and clears the marks of what is current again. */
function review() {
  const lost = isWatching ? [sources.emergencies, sources.status].find((source) => source.fault) : undefined;
  const stale = lost ?? (isWatching && sources.view.fault ? sources.view : undefined);
  find("#top").classList.toggle("stale", Boolean(lost));
  find("main").classList.toggle("stale", Boolean(stale));
  const since = stale && new Date(stale.heard).toLocaleTimeString([], { hour12: false });
  const notice = `This ${lost ? "page" : "view"} is out of date: it shows how things were at ${since}. ${stale?.fault}`;
  update(find("#outage"), stale ? [h("p", {}, notice)] : []);
  const title = `${lost ? "⚠ Out of date · " : ""}${headline || "talkplane"}`;
  if (document.title !== title) document.title = title;
  for (const button of document.querySelectorAll("button[data-acts]")) {
    setDisabled(button, Boolean(button.closest("main") ? stale : lost));
  }
}

/**
 * Disables or enables a button. If it has the focus, that waits nearby until it is enabled again.
 * @param {Element} button
 * @param {boolean} isDisabled
 */
function setDisabled(button, isDisabled) {
  if (isDisabled && button === document.activeElement) {
    refocus([button.parentElement?.closest("[tabindex]")]);
    displaced = { button, refuge: document.activeElement };
  }
  button.toggleAttribute("disabled", isDisabled);
  if (!isDisabled && displaced?.button === button) {
    if (document.activeElement === displaced.refuge) refocus([button]);
    displaced = undefined;
  }
}

setInterval(review, 250);
