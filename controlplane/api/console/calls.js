// Running calls: who talks, who waits, and how well each leg does.

import { action, request, short } from "./api.js";
import { chip, duration, h, panel, table } from "./dom.js";
import { Pager, privateKind, urgency } from "./lists.js";
import { timeline } from "./timeline.js";

/** @typedef {{lost: number, jitter_us: number}} Direction */
/** @typedef {{user: string, alias: string | null, address: string, codec: string, talking: boolean, dropping?: string, uplink: Direction, downlink: Direction}} Leg */
/** @typedef {{id: number, group: string, caller: string, private?: import("./lists.js").PrivateCall, priority: string, broadcast: boolean, seconds: number, participants: number, talkers: string[], queue: string[], queue_length: number, legs: Leg[]}} Call */

const MOST_LEGS = 200;
const pager = new Pager("calls", { legs: "0" });

/** @param {Call} call */
function queue(call) {
  const shown = call.queue.slice(0, 3);
  return [
    ...shown.map((user) => chip(short(user), "wait")),
    call.queue_length > shown.length && `and ${call.queue_length - shown.length} more`,
  ];
}

/** A call's group, or the two parties of a private call. @param {Call} call */
function title(call) {
  return call.private ? `${short(call.caller)} → ${short(call.private.callee)}` : short(call.group);
}

/** @param {Call} call */
function details(call) {
  const [path, name] = [`calls/${call.id}`, title(call)];
  const which = call.private
    ? `private call from ${short(call.caller)} to ${short(call.private.callee)}`
    : `call on ${name}`;
  /** @param {Direction} direction */
  const quality = ({ lost, jitter_us }) => `${lost} lost, ${(jitter_us / 1000).toFixed(1)} ms`;
  const tools = [
    !call.private?.full_duplex && action("Revoke floor", `Revoke the floor in ${name}?`, `${path}/floor`),
    action("End call", `End the ${which}?`, path),
  ];
  const legs = table(
    ["Member", "Address", "Codec", "From it", "To it", ""],
    call.legs.map((leg) => [
      `${leg.user} ${leg.address}`,
      [leg.talking ? chip(short(leg.user), "talk") : short(leg.user), leg.alias && ` as ${short(leg.alias)}`],
      leg.address,
      leg.codec,
      leg.dropping ? chip(`all dropped: ${leg.dropping}`, "emergency") : quality(leg.uplink),
      quality(leg.downlink),
      action("Remove", `Remove ${short(leg.user)} from ${name}?`, `${path}/members/${encodeURIComponent(leg.user)}`),
    ]),
    "Nobody has answered yet.",
  );
  const more =
    call.participants > MOST_LEGS && h("p", { class: "quiet" }, `These are ${MOST_LEGS} of ${call.participants}.`);
  return panel(name, tools, legs, more);
}

/** @param {string | undefined} chosen The ID of the call whose legs are shown. */
export async function calls(chosen) {
  /** @type {[Call[], Call | undefined]} */
  const [running, call] = await Promise.all([
    pager.items(),
    chosen ? request(`calls/${Number(chosen)}?legs=${MOST_LEGS}`).catch(() => undefined) : undefined,
  ]);
  const list = table(
    ["Call", "Talking", "Queue", "Members", "Length"],
    running.map((call) => [
      call.id,
      [
        h("a", { href: `#calls/${call.id}` }, title(call)),
        " ",
        ...privateKind(call.private),
        urgency(call.priority),
        call.broadcast && chip("broadcast"),
      ],
      call.talkers.map((user) => chip(short(user), "talk")),
      queue(call),
      call.participants,
      duration(call.seconds),
    ]),
    "No call is running.",
  );
  return h(
    "div",
    { class: "columns" },
    h("div", {}, panel("Calls", pager.tools(), list), call && details(call)),
    timeline(call?.id),
  );
}
