// The call history and the audit trail, and searching them.

import { called, short } from "./api.js";
import { duration, h, panel, table } from "./dom.js";
import { changeList, describe } from "./events.js";
import { Pager, privateKind, urgency } from "./lists.js";
import { pastTraffic } from "./multicast.js";

/** @typedef {{time: string, call: number, group: string, private?: import("./lists.js").PrivateCall, caller: string, seconds: number, priority: string, most_participants: number, talk_bursts: number, ending: string, users: string[], traffic?: import("./multicast.js").Traffic, most_multicast_listeners?: number}} PastCall */

/** How many participants a row names until it is opened. */
const MOST_NAMED = 3;
const [pastCalls, trail] = ["history", "audit"].map((path) => new Pager(path));
/** @type {Set<string>} The calls whose participants are all shown. */
const opened = new Set();

/** @param {string} time */
function when(time) {
  return new Date(time).toLocaleString("sv");
}

/** A log's tools, with the first and the last day that are wanted, in the reader's time zone. @param {Pager} pager */
function tools(pager) {
  /** @param {string} label @param {string} key @param {number} daysLater */
  const day = (label, key, daysLater) => {
    /** @param {Event} event */
    const onchange = (event) => {
      const time = new Date(`${/** @type {HTMLInputElement} */ (event.target).value}T00:00`);
      time.setDate(time.getDate() + daysLater);
      // A year that is still being typed is no limit yet.
      pager.parameters[key] = time.getFullYear() >= 2000 && time.getFullYear() < 3000 ? time.toISOString() : "";
      pager.go([]);
    };
    const limit = pager.parameters[key];
    const value = limit && new Date(Date.parse(limit) - daysLater).toLocaleDateString("sv");
    return h(
      "label",
      { class: "day", "data-key": key },
      label,
      h("input", { type: "date", name: key, value, onchange }),
    );
  };
  return [day("From", "since", 0), day("To", "until", 1), ...pager.tools()];
}

/** @param {Pager} pager @param {string} text What to say if the log itself is empty. */
function emptyText(pager, text) {
  return pager.emptyText(Object.values(pager.parameters).some(Boolean) ? "There is nothing on these days." : text);
}

/** @param {PastCall} call */
function participants({ time, call, users }) {
  const key = `${time} ${call}`;
  const shown = opened.has(key) ? users : users.slice(0, MOST_NAMED);
  const onclick = () => {
    if (!opened.delete(key)) opened.add(key);
    dispatchEvent(new Event("refresh"));
  };
  const text = opened.has(key) ? "Show fewer" : `Show all ${users.length}`;
  return [
    shown.map(called).join(" · "),
    " ",
    users.length > MOST_NAMED && h("button", { type: "button", onclick }, text),
  ];
}

export async function history() {
  /** @type {PastCall[]} */
  const calls = await pastCalls.items();
  return panel(
    "Past calls",
    tools(pastCalls),
    table(
      [
        "Ended",
        "Group or callee",
        "Caller",
        "Length",
        "Members",
        "Talk bursts",
        "Why it ended",
        "Participants",
        "Copies",
      ],
      calls.map((call) => [
        `${call.time} ${call.call}`,
        when(call.time),
        [called(call.group), " ", ...privateKind(call.private), urgency(call.priority)],
        called(call.caller),
        duration(call.seconds),
        call.most_participants,
        call.talk_bursts,
        call.ending,
        participants(call),
        pastTraffic(call.traffic, call.most_multicast_listeners),
      ]),
      emptyText(pastCalls, "No call has ended yet."),
    ),
  );
}

export async function audit() {
  /** @type {import("./api.js").ServerEvent[]} */
  const events = await trail.items();
  return panel(
    "Audit trail",
    tools(trail),
    table(
      ["Time", "Operator", "Event", "Group", "User", "From"],
      events.map((event) => [
        "",
        when(event.time),
        event.operator && short(event.operator),
        [describe(event), changeList(event.changes)],
        called(event.group),
        called(event.user),
        event.from,
      ]),
      emptyText(trail, "Nothing has been changed, and there has been no emergency."),
    ),
  );
}

addEventListener("signout", () => opened.clear());
