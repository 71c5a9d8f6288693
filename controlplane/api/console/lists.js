// Lists that the server searches and pages, so that their length does not matter here. And the two logs.

import { request, short } from "./api.js";
import { chip, duration, h, panel, table } from "./dom.js";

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
   * @param {string} name The list's route, which is also its key in the answer.
   * @param {Record<string, string>} parameters
   */
  constructor(name, parameters = {}) {
    this.name = name;
    this.parameters = parameters;
  }

  /**
   * @template T
   * @returns {Promise<T[]>}
   */
  async items() {
    const wanted = Object.entries({
      ...this.parameters,
      limit: String(PAGE),
      search: this.search,
      after: this.trail.at(-1) ?? "",
    });
    /** @type {Record<string, T[]> & {next: string | null, total?: number}} */
    const page = await request(`${this.name}?${new URLSearchParams(wanted.filter(([, value]) => value))}`);
    [this.next, this.total] = [page.next, page.total];
    return page[this.name];
  }

  /** @param {string[]} trail */
  go(trail) {
    this.trail = trail;
    dispatchEvent(new Event("refresh"));
  }

  tools() {
    /** @param {Event} event */
    const oninput = (event) => {
      this.search = /** @type {HTMLInputElement} */ (event.target).value.trim();
      this.go([]);
    };
    const [isSearchable, next] = [this.total !== undefined, this.next];
    return [
      isSearchable && h("span", { class: "quiet" }, `${this.total?.toLocaleString("en")} in all`),
      isSearchable &&
        h("input", {
          type: "search",
          "data-key": this.name,
          placeholder: "Search  /",
          "aria-label": "Search",
          value: this.search,
          oninput,
        }),
      h(
        "button",
        { type: "button", disabled: this.trail.length === 0, onclick: () => this.go(this.trail.slice(0, -1)) },
        "Previous",
      ),
      h("button", { type: "button", disabled: !next, onclick: () => next && this.go([...this.trail, next]) }, "Next"),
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

const [pastCalls, trail] = [new Pager("history"), new Pager("audit")];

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
      ["Time", "Event", "Group", "User", "From", "Detail"],
      events.map((event) => [
        "",
        when(event.time),
        event.kind.replaceAll("-", " "),
        short(event.group),
        short(event.user),
        event.from,
        event.detail,
      ]),
      "Nothing has been changed, and there has been no emergency.",
    ),
  );
}
