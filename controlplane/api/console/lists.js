// Lists that the server searches and pages, so that their length does not matter here. And the two logs.

import { request, short } from "./api.js";
import { chip, duration, h, panel, table } from "./dom.js";
import { describe } from "./events.js";

const PAGE = 50;

/** Where one list's reader is. */
export class Pager {
  search = "";
  /** @type {string[]} The `after` of each page up to this one. */
  trail = [];
  /** @type {string | null} */
  next = null;
  /** @type {number | undefined} */
  total = undefined;

  /**
   * @param {string} path The list's route, whose last part is also its key in the answer.
   * @param {Record<string, string>} parameters
   */
  constructor(path, parameters = {}, { isSearchable = true } = {}) {
    this.path = path;
    this.parameters = parameters;
    this.isSearchable = isSearchable;
  }

  /**
   * The items of the present page. If they have all gone, it is the nearest page before that has any.
   * @template T
   * @returns {Promise<T[]>}
   */
  async items() {
    const { search, trail } = this;
    const wanted = Object.entries({
      ...this.parameters,
      limit: String(PAGE),
      search: search.trim().normalize(),
      after: trail.at(-1) ?? "",
    });
    /** @type {Record<string, T[]> & {next: string | null, total?: number}} */
    const page = await request(`${this.path}?${new URLSearchParams(wanted.filter(([, value]) => value))}`);
    const items = page[this.path.slice(this.path.lastIndexOf("/") + 1)];
    // The reader has moved on meanwhile.
    if (trail !== this.trail) return items;
    if (items.length === 0 && trail.length > 0) {
      this.trail = trail.slice(0, -1);
      return this.items();
    }
    [this.next, this.total] = [page.next, page.total];
    return items;
  }

  /**
   * What to say in place of an empty page.
   * @param {string} text What to say if the list itself is empty.
   * @param {string} hint What to add if only the search finds nothing.
   */
  emptyText(text, hint = "") {
    return this.search.trim() ? `Nothing matches “${this.search.trim()}”. ${hint}`.trim() : text;
  }

  /** @param {string[]} trail */
  go(trail) {
    this.trail = trail;
    dispatchEvent(new Event("refresh"));
  }

  tools() {
    /** @param {Event} event */
    const oninput = (event) => {
      this.search = /** @type {HTMLInputElement} */ (event.target).value;
      this.go([]);
    };
    const { next, trail, total } = this;
    const hasPages = Boolean(next) || trail.length > 0;
    /**
     * A button that leads nowhere is only marked so, since a disabled one would lose the focus.
     * @param {string} text
     * @param {string[] | false} to
     */
    const turn = (text, to) =>
      hasPages &&
      h("button", { type: "button", "data-key": text, "aria-disabled": !to, onclick: () => to && this.go(to) }, text);
    return [
      total !== undefined &&
        h("span", { class: "quiet" }, `${total.toLocaleString("en")} ${this.search.trim() ? "found" : "in all"}`),
      this.isSearchable &&
        h("input", {
          type: "search",
          "data-key": this.path,
          placeholder: "Search  /",
          "aria-label": "Search",
          value: this.search,
          oninput,
        }),
      turn("Previous", trail.length > 0 && trail.slice(0, -1)),
      turn("Next", next !== null && [...trail, next]),
    ];
  }
}

/** @param {string} priority */
export function urgency(priority) {
  return priority !== "normal" && chip(priority.replace("-", " "), priority);
}

/** @param {string} time */
function when(time) {
  return new Date(time).toLocaleString("sv");
}

/** @typedef {{callee: string, first_to_answer: boolean, full_duplex: boolean}} PrivateCall */

/** The chips that mark a private call. @param {PrivateCall | undefined} call */
export function privateKind(call) {
  if (!call) return [];
  return [chip("private"), call.first_to_answer && chip("first to answer"), call.full_duplex && chip("full duplex")];
}

const [pastCalls, trail] = ["history", "audit"].map((path) => new Pager(path, {}, { isSearchable: false }));

export async function history() {
  /** @type {{time: string, call: number, group: string, private?: PrivateCall, caller: string, seconds: number, priority: string, most_participants: number, talk_bursts: number, ending: string}[]} */
  const calls = await pastCalls.items();
  const headings = ["Ended", "Group or callee", "Caller", "Length", "Members", "Talk bursts", "Why it ended"];
  return panel(
    "Past calls",
    pastCalls.tools(),
    table(
      headings,
      calls.map((call) => [
        `${call.time} ${call.call}`,
        when(call.time),
        [short(call.group), " ", ...privateKind(call.private), urgency(call.priority)],
        short(call.caller),
        duration(call.seconds),
        call.most_participants,
        call.talk_bursts,
        call.ending,
      ]),
      "No call has ended yet.",
    ),
  );
}

export async function audit() {
  /** @type {import("./api.js").ServerEvent[]} */
  const events = await trail.items();
  return panel(
    "Audit trail",
    trail.tools(),
    table(
      ["Time", "Event", "Group", "User", "From"],
      events.map((event) => ["", when(event.time), describe(event), short(event.group), short(event.user), event.from]),
      "Nothing has been changed, and there has been no emergency.",
    ),
  );
}
