// The lists of users and of groups.

import { exchange, request, short } from "./api.js";
import { adminButton, ask, isAdministrator, prepareDialog, warningList } from "./dialog.js";
import { chip, h, panel, table } from "./dom.js";
import { label } from "./fields.js";
import { fleetTools } from "./fleet.js";
import { showForm } from "./form.js";
import { Pager } from "./lists.js";
import { sdpButton } from "./multicast.js";

/** @typedef {import("./form.js").Definition} Definition */

/** The keys that a list shows after the ID. */
const COLUMNS = {
  users: ["agency", "priority", "allow", "affiliate", "tags"],
  groups: ["agency", "model", "floor", "members"],
};
const MOST_NAMED = 5;
const pagers = { users: new Pager("users"), groups: new Pager("groups") };

/** @param {unknown} value */
function summary(value) {
  if (!Array.isArray(value)) return String(value ?? "");
  return [
    ...value.slice(0, MOST_NAMED).map((item) => chip(short(item))),
    value.length > MOST_NAMED && `and ${(value.length - MOST_NAMED).toLocaleString("en")} more`,
  ];
}

/** A definition's ID and name, and a mark if it is disabled, or a group that nobody can call. @param {Definition} definition */
function heading({ id, name, disabled, initiators, codecs }) {
  const isLocked = [initiators, codecs].some((list) => Array.isArray(list) && list.length === 0);
  return [
    h("b", {}, short(id)),
    typeof name === "string" && h("span", { class: "quiet" }, ` ${name}`),
    " ",
    disabled === true && chip("disabled", "wait"),
    isLocked && chip("nobody can start a call", "wait"),
  ];
}

/**
 * Asks whether to delete a definition as it is now, and says what else that would change.
 * @param {keyof typeof COLUMNS} kind
 * @param {string} id
 */
async function askToDelete(kind, id) {
  const path = `${kind}/${encodeURIComponent(id)}`;
  const { tag } = await exchange(path);
  /** @type {{dependents: string[], total: number, warnings: string[]}} */
  const { dependents, total, warnings } = await request(`${path}/dependents`);
  const more = total > MOST_NAMED ? ` and ${(total - MOST_NAMED).toLocaleString("en")} more` : "";
  const content = [
    h(
      "p",
      {},
      kind === "users"
        ? "The user is signed out, and leaves its calls."
        : "The group's call ends, and so do its emergencies and alerts.",
    ),
    total > 0 && h("p", {}, `It is also taken out of ${dependents.slice(0, MOST_NAMED).map(short).join(", ")}${more}.`),
    ...warningList(warnings),
  ];
  const remove = async () => {
    const answer = await exchange(path, { method: "DELETE", tag });
    return { warnings: answer.warnings.filter((warning) => !warnings.includes(warning)) };
  };
  ask(`Delete ${short(id)}?`, content, `Delete ${short(id)}`, remove, { isDangerous: true });
}

/**
 * @param {keyof typeof COLUMNS} kind
 * @param {Definition} definition
 */
function tools(kind, { id, multicast }) {
  const onclick = () => prepareDialog(() => showForm(kind, id));
  return h(
    "span",
    { class: "tools" },
    kind === "groups" &&
      h("a", { href: `#groups/${encodeURIComponent(id)}`, "aria-label": `Members of ${short(id)}` }, "Members"),
    Boolean(multicast) && sdpButton(id),
    !isAdministrator() &&
      h("button", { type: "button", "aria-label": `Settings of ${short(id)}`, onclick }, "Settings"),
    adminButton("Edit", { "aria-label": `Edit ${short(id)}`, onclick }),
    adminButton("Delete", {
      class: "danger",
      "aria-label": `Delete ${short(id)}?`,
      onclick: () => prepareDialog(() => askToDelete(kind, id)),
    }),
  );
}

/** @param {keyof typeof COLUMNS} kind */
export async function directory(kind) {
  const [pager, columns] = [pagers[kind], COLUMNS[kind]];
  /** @type {Definition[]} */
  const definitions = await pager.items();
  const onclick = () => prepareDialog(() => showForm(kind));
  return panel(
    label(kind),
    [
      ...pager.tools(),
      ...fleetTools(kind),
      adminButton(`New ${kind.slice(0, -1)}`, { class: "primary", id: "add", onclick }),
    ],
    table(
      ["ID", ...columns.map(label), ""],
      definitions.map((one) => [one.id, heading(one), ...columns.map((key) => summary(one[key])), tools(kind, one)]),
      pager.emptyText(`There are no ${kind}.`),
    ),
  );
}
