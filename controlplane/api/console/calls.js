// Running calls: who talks, who waits, and how well each leg does.

import { called, isRefusal, request, server } from "./api.js";
import { action } from "./dialog.js";
import { chip, duration, h, panel, table } from "./dom.js";
import { latestEvents } from "./events.js";
import { Pager, privateKind, urgency } from "./lists.js";
import { callTraffic } from "./multicast.js";
import { timeline } from "./timeline.js";

/** @typedef {{lost: number, jitter_us: number}} Direction */
/** @typedef {{user: string, alias: string | null, address: string, codec: string, talking: boolean, dropping?: string, uplink: Direction, downlink: Direction}} Leg */
/** @typedef {{id: number, group: string, caller: string, private?: import("./lists.js").PrivateCall, priority: string, broadcast: boolean, seconds: number, participants: number, talkers: string[], bursts: {id: number, user: string}[], queue: string[], queue_length: number, legs: Leg[], traffic: import("./multicast.js").Traffic, bearer?: import("./multicast.js").Bearer}} Call */

const MOST_LEGS = 200;
const pager = new Pager("calls", { legs: "0" });

/** @param {Call} call */
function queue(call) {
  const shown = call.queue.slice(0, 3);
  return [
    ...shown.map((user) => chip(called(user), "wait")),
    call.queue_length > shown.length && `and ${call.queue_length - shown.length} more`,
  ];
}

/** A call's group, or the two parties of a private call. @param {Call} call */
function title(call) {
  return call.private ? `${called(call.caller)} → ${called(call.private.callee)}` : called(call.group);
}

/**
 * The path of an act on a call as it is shown. The server refuses it if the call has become another group's, or
 * more urgent.
 * @param {Call} call
 * @param {string} part
 * @param {Record<string, string>} more
 */
function pathTo({ id, group, priority }, part = "", more = {}) {
  return `calls/${id}${part}?${new URLSearchParams({ group, priority, ...more })}`;
}

/** @param {Call} call */
function details(call) {
  const name = title(call);
  const urgent = call.priority === "normal" ? "" : `${call.priority.replace("-", " ")} `;
  const which = call.private
    ? `${urgent}private call from ${called(call.caller)} to ${called(call.private.callee)}`
    : `${urgent}call on ${name}`;
  /** @param {Direction} direction */
  const quality = ({ lost, jitter_us }) => `${lost} lost, ${(jitter_us / 1000).toFixed(1)} ms`;
  const revokes = (call.private?.full_duplex ? [] : call.bursts).map(({ id, user }) =>
    action({
      text: `Revoke ${called(user)}`,
      question: `Take the floor from ${called(user)} in the ${which}?`,
      effects: [`If ${called(user)} has finished by then, nobody is cut off.`],
      verb: `Take the floor from ${called(user)}`,
      path: pathTo(call, "/floor", { user, burst: String(id) }),
    }),
  );
  const end = action({
    text: "End call",
    question: `End the ${which}?`,
    effects: ["It ends for everyone in it.", urgent && call.private && "Its emergency ends with it."],
    verb: `End the ${urgent}call`,
    path: pathTo(call),
  });
  const tools = [...revokes, end];
  const legs = table(
    ["Member", "Address", "Codec", "From it", "To it", ""],
    call.legs.map((leg) => [
      `${leg.user} ${leg.address}`,
      [leg.talking ? chip(called(leg.user), "talk") : called(leg.user), leg.alias && ` as ${called(leg.alias)}`],
      leg.address,
      leg.codec,
      leg.dropping ? chip(`all dropped: ${leg.dropping}`, "emergency") : quality(leg.uplink),
      quality(leg.downlink),
      action({
        text: "Remove",
        question: `Remove ${called(leg.user)} from the ${which}?`,
        effects: [`${called(leg.user)} stops hearing the call, and is not invited again.`],
        verb: `Remove ${called(leg.user)}`,
        path: pathTo(call, `/members/${encodeURIComponent(leg.user)}`),
      }),
    ]),
    "Nobody has answered yet.",
  );
  const more =
    call.participants > MOST_LEGS && h("p", { class: "quiet" }, `These are ${MOST_LEGS} of ${call.participants}.`);
  const marks = h(
    "p",
    { class: "marks" },
    privateKind(call.private),
    urgency(call.priority),
    call.queue_length > 0 && "Waiting: ",
    queue(call),
  );
  return panel(name, tools, marks, legs, more, callTraffic(call.traffic, call.bearer));
}

/** A call with its legs, unless it has ended. @param {number} id @returns {Promise<Call | undefined>} */
async function callOf(id) {
  try {
    return Number.isSafeInteger(id) ? await request(`calls/${id}?legs=${MOST_LEGS}`) : undefined;
  } catch (error) {
    if (!isRefusal(error, 404)) throw error;
  }
}

/** @param {string | undefined} chosen The ID of the call whose legs are shown. */
export async function calls(chosen) {
  /** @type {Call[]} */
  const running = await pager.items();
  const call = chosen ? await callOf(Number(chosen)) : undefined;
  const events = await latestEvents();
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
        call.bearer && call.bearer.listeners > 0 && chip(`${call.bearer.listeners} by multicast`),
      ],
      call.talkers.map((user) => chip(called(user), "talk")),
      queue(call),
      call.participants,
      duration(call.seconds),
    ]),
    pager.emptyText("No call is running.", `Calls that are running: ${server.status?.gauges.calls}.`),
  );
  const one = call ? details(call) : chosen && panel("This call has ended", [h("a", { href: "#calls" }, "Close")]);
  if (one) one.dataset.key = `call ${chosen}`;
  return h(
    "div",
    { class: "columns" },
    h("div", {}, one, panel("Calls", pager.tools(), list)),
    timeline(events, call ? [call] : running, call?.id),
  );
}
