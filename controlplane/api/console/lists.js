// Lists that the server searches and pages, so that their length does not matter here.

import { request } from "./api.js";
import { chip, h } from "./dom.js";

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
    const key = this.path.slice(this.path.lastIndexOf("/") + 1);
    /** @param {string} after @returns {Promise<Record<string, T[]> & {next: string | null, total?: number}>} */
    const read = (after) => {
      const wanted = Object.entries({ ...this.parameters, limit: String(PAGE), search: search.trim(), after });
      return request(`${this.path}?${new URLSearchParams(wanted.filter(([, value]) => value))}`);
    };
    let page = await read(trail.at(-1) ?? "");
    // One request searches only a part of a long log.
    while (page[key].length === 0 && page.next && trail === this.trail) page = await read(page.next);
    const items = page[key];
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

/** @typedef {{callee: string, first_to_answer: boolean, full_duplex: boolean}} PrivateCall */

/** The chips that mark a private call. @param {PrivateCall | undefined} call */
export function privateKind(call) {
  if (!call) return [];
  return [chip("private"), call.first_to_answer && chip("first to answer"), call.full_duplex && chip("full duplex")];
}
