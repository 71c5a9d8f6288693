// The dispatcher's position: many groups heard at once, and one talked on. It is heard in every view of the console.

import { Alarm } from "./alarm.js";
import { called } from "./api.js";
import { hasDialog } from "./dialog.js";
import { callAdHoc, callPrivately, chooseGroups, patchGroups, undoPatch } from "./dispatch-forms.js";
import { chip, find, h, panel, update } from "./dom.js";
import { Layout } from "./layout.js";
import { plot, readUnits } from "./plot.js";
import { Station } from "./station.js";
import { bindSpaceBar, emergenciesOn, nameOf, signInForm, soon, talkButton, troubles } from "./talk.js";

/** @typedef {import("./station.js").Channel} Channel */

/** How many voices are heard at once. */
const TRACKS = 32;
const KINDS = { group: "", patch: "patch", private: "private", "ad-hoc": "ad hoc" };

const draw = soon(() => {
  followEmergencies();
  update(find("#voice"), strip());
  if (isInSight()) update(find("main"), [position()]);
});
/** @type {Station} */
export const station = new Station({
  name: "dispatcher",
  trackCount: TRACKS,
  groups: (profile) => {
    layout ??= new Layout(profile);
    return [...layout.groups, ...borrowed];
  },
  volumeOf,
  select,
  draw,
});
const alarm = new Alarm();
/** @type {Layout | undefined} */
let layout;
/** The groups that are listened to only while they have an emergency. @type {string[]} */
let borrowed = [];
/** Everyone who is in an emergency, on any group. @type {{user: string, group: string | null, kind: string, position: number[] | null}[]} */
let endangered = [];
/** The channel on which the next press is a broadcast. */
let broadcastOn = "";
/** The group or patch that was talked on before a private or an ad hoc call was selected. */
let lastStanding = "";

/** The channel that is talked on. After a call or a patch has ended, it is the one before. */
function selectedChannel() {
  const isGroup = layout?.groups.includes(layout.selected);
  const fallbacks = isGroup ? [] : [lastStanding, layout?.groups[0]];
  return [layout?.selected, ...fallbacks].map((id) => station.effective(id)).find(Boolean);
}

function isInSight() {
  return Boolean(document.querySelector("main > [data-key=dispatch]"));
}

/** @param {Channel} channel */
function isUrgent({ id, emergencies }) {
  return emergencies.length > 0 || endangered.some(({ group }) => group === id);
}

/** An emergency is heard at full volume, whatever has been set. The ear takes the square for a straight scale. @param {string} id */
function volumeOf(id) {
  const channel = station.channels.get(id);
  if (!layout || (channel && isUrgent(channel))) return 1;
  return layout.muted.includes(id) ? 0 : (layout.volume(id) / 100) ** 2;
}

/** @param {Partial<Layout>} change */
function arrange(change) {
  Object.assign(layout ?? {}, change);
  layout?.save();
  station.speakers.adjust();
  draw();
}

/** @param {string} id */
function select(id) {
  station.release();
  const before = selectedChannel();
  if (before && ["group", "patch"].includes(before.kind)) lastStanding = before.id;
  arrange({ selected: id });
  if (layout && !layout.groups.includes(id) && station.profile?.groups.some((group) => group.id === id)) {
    listen([...layout.groups, id]);
  }
}

/** @param {string[]} groups */
function listen(groups) {
  const isGone = layout?.groups.includes(layout.selected) && !groups.includes(layout.selected);
  arrange({ groups, ...((isGone || !layout?.selected) && { selected: groups[0] ?? "" }) });
  station.listen();
}

/** The terms that find the selected channel's recordings, if it is a group's. @returns {Record<string, string>} */
export function selectedTerms() {
  const channel = selectedChannel();
  return channel && ["group", "patch"].includes(channel.kind) ? { group: channel.id } : {};
}

function keyDown() {
  const id = selectedChannel()?.id;
  station.keyDown(id, id === broadcastOn);
  broadcastOn = "";
}

/** Sounds the alarm, and listens to each of the user's groups that has an emergency. */
function followEmergencies() {
  if (!station.profile) [layout, borrowed] = [undefined, []];
  const heard = [...station.channels.values()].flatMap(({ id, kind: channelKind, emergencies }) =>
    emergencies.map(({ kind, by }) => ({ group: channelKind === "private" ? null : id, user: by.id, kind })),
  );
  const isOthers = (/** @type {{user: string}} */ { user }) => station.profile && user !== station.profile.user.id;
  alarm.follow([...endangered, ...heard].filter(isOthers));
  const own = station.profile?.groups.filter(({ id }) => endangered.some(({ group }) => group === id)) ?? [];
  const wanted = own.map(({ id }) => id).filter((id) => !layout?.groups.includes(id));
  if (wanted.join() !== borrowed.join()) {
    borrowed = wanted;
    station.listen();
  }
}

/** What must be seen in every view: the alarm, and that the position hears nothing. */
function strip() {
  const { unheeded } = alarm;
  const people = [...new Set(unheeded.map(({ user }) => called(user)))];
  const onclick = () => {
    alarm.silence(unheeded);
    draw();
  };
  return [
    people.length > 0 &&
      h(
        "p",
        { class: "alarm" },
        h("span", {}, `Alarm: ${people.slice(0, 3).join(", ")}`, people.length > 3 && ` and ${people.length - 3} more`),
        h("button", { type: "button", onclick }, "Silence the alarm"),
      ),
    station.profile && !isInSight() && troubles(station),
    !station.profile && station.problem && !isInSight() && h("p", { class: "alarm" }, `Dispatch: ${station.problem}`),
  ].filter((part) => part instanceof Node);
}

/** Who talks on a channel, or else how it stands. @param {Channel} channel */
function activity(channel) {
  const isOurs = station.isLive && station.press?.channel === channel.id && station.press.floor.state === "granted";
  const talkers = [...(isOurs ? ["You"] : []), ...channel.talkers.map(nameOf)];
  if (talkers.length > 0) return h("span", { class: "talker" }, talkers.join(", "));
  if (channel.problem) return h("span", { class: "problem" }, channel.problem);
  return h("span", { class: "quiet" }, { standby: "No call", calling: "Calling…", "in-call": "Quiet" }[channel.state]);
}

/**
 * @param {Channel} channel
 * @param {Layout} layout
 */
function tile(channel, { muted, volumes }) {
  const { id, kind, name } = channel;
  const [isSelected, isMuted, urgent] = [selectedChannel() === channel, muted.includes(id), isUrgent(channel)];
  /** @param {Event} event */
  const oninput = ({ target }) =>
    arrange({ volumes: { ...layout?.volumes, [id]: /** @type {HTMLInputElement} */ (target).valueAsNumber } });
  const toggleMute = () => arrange({ muted: isMuted ? muted.filter((own) => own !== id) : [...muted, id] });
  /** @type {(text: string, onclick: () => void, more?: object) => HTMLElement} */
  const button = (text, onclick, more) =>
    h("button", { type: "button", "aria-label": `${text}: ${name}`, "data-key": text, onclick, ...more }, text);
  const states = [
    isSelected && "selected",
    urgent && "urgent",
    channel.talkers.length > 0 && "busy",
    isMuted && !urgent && "muted",
  ];
  const isAudible = !station.profile?.groups.find((group) => group.id === id)?.obstacle;
  return h(
    "div",
    { class: ["tile", ...states.filter(Boolean)].join(" "), "data-key": id, role: "group", "aria-label": name },
    h(
      "button",
      {
        type: "button",
        class: "pick",
        "aria-label": `Talk on ${name}`,
        "aria-pressed": String(isSelected),
        onclick: () => select(id),
      },
      h(
        "span",
        { class: "name" },
        h("b", {}, name),
        KINDS[kind] && chip(KINDS[kind]),
        channel.is_broadcast && chip("broadcast", "wait"),
      ),
      emergenciesOn(channel)
        .slice(-3)
        .map((text) => h("span", { class: "danger-sign" }, text)),
      activity(channel),
    ),
    h(
      "div",
      { class: "controls" },
      isAudible && button("Mute", toggleMute, { "aria-pressed": String(isMuted) }),
      isAudible &&
        h("input", {
          type: "range",
          max: 100,
          step: 5,
          value: volumes[id] ?? 100,
          "aria-label": `Volume: ${name}`,
          oninput,
        }),
      kind === "patch" && button("Undo", () => undoPatch(station, channel), { class: "danger" }),
      ["private", "ad-hoc"].includes(kind) &&
        button("End", () => station.ask({ type: "end", channel: id }), { class: "danger" }),
      channel.problem && isAudible && button("Retry", () => station.listen()),
    ),
  );
}

/** The channels in their order: emergencies, then calls and patches, then groups as the user has them. */
function ordered() {
  const groups = station.profile?.groups.map(({ id }) => id) ?? [];
  const rank = (/** @type {Channel} */ own) => groups.indexOf(own.id) - (isUrgent(own) ? groups.length + 1 : 0);
  return [...station.channels.values()].filter((own) => !own.patched_into).sort((a, b) => rank(a) - rank(b));
}

function position() {
  const { profile } = station;
  if (!profile || !layout) {
    const about =
      "To hear and talk, sign in as a radio user. You then act as that user, with its groups and its rights.";
    return h("div", { "data-key": "dispatch" }, signInForm(station, "Dispatcher's position", about));
  }
  const [current, channels, selected] = [layout, ordered(), selectedChannel()];
  /** @type {(text: string, onclick: () => void, permission?: string, more?: object) => HTMLElement} */
  const tool = (text, onclick, permission, more) => {
    const isAllowed = !permission || profile.may.includes(permission);
    const title = !isAllowed && `${profile.user.name} lacks the permission “${permission}”.`;
    return h(
      "button",
      { type: "button", disabled: !isAllowed || station.state !== "connected", title, onclick, ...more },
      text,
    );
  };
  const isArmed = Boolean(selected) && broadcastOn === selected?.id;
  const arm = () => {
    broadcastOn = isArmed ? "" : (selected?.id ?? "");
    draw();
  };
  const tools = [
    tool("Groups…", () => chooseGroups(profile.groups, current.groups, listen)),
    tool("Private call…", () => callPrivately(station), "private-call"),
    tool("Ad hoc call…", () => callAdHoc(station), "adhoc"),
    tool("Patch…", () => patchGroups(station, current.selected), "regroup"),
  ];
  const empty = station.state === "connected" ? "You listen to no group. Choose some under Groups." : "Not connected.";
  const talking = new Set(channels.flatMap(({ talkers }) => talkers.map(({ id }) => id)));
  const call = profile.may.includes("private-call") ? callPrivately.bind(null, station) : undefined;
  return h(
    "div",
    { class: "dispatch", "data-key": "dispatch" },
    troubles(station),
    h(
      "div",
      { class: "channels" },
      panel(
        "Channels",
        tools,
        channels.length === 0
          ? h("p", { class: "quiet" }, empty)
          : h(
              "div",
              { class: "tiles" },
              channels.map((own) => tile(own, current)),
            ),
      ),
    ),
    h(
      "div",
      { class: "desk" },
      talkButton(
        station,
        selected && isArmed ? { ...selected, name: `Broadcast to ${selected.name}` } : selected,
        keyDown,
      ),
      h(
        "div",
        { class: "who" },
        h("span", { class: `lamp ${station.state}` }),
        h("b", {}, profile.user.name),
        tool("Broadcast", arm, "broadcast", { "aria-pressed": String(isArmed) }),
        h("button", { type: "button", onclick: () => station.signOut() }, "Leave"),
      ),
      h(
        "p",
        { class: "quiet hint" },
        "Hold ",
        h("kbd", {}, "Space"),
        "to talk on the selected channel. ",
        h("kbd", {}, "R"),
        "replays it.",
      ),
    ),
    h("div", { class: "map" }, plot({ talking, endangered, call, draw })),
  );
}

/** The view. Voice does not wait for the positions, which are drawn when they have come. */
export async function dispatch() {
  if (station.profile) readUnits();
  draw();
  return position();
}

bindSpaceBar(station, () => isInSight() && !hasDialog(), keyDown);
addEventListener("emergencies", (event) => {
  endangered = /** @type {CustomEvent} */ (event).detail;
  station.speakers.adjust();
  draw();
});
addEventListener("signin", () => station.resume());
addEventListener("signout", () => station.signOut());
addEventListener("hashchange", () => station.release());
