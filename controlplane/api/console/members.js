// One group's members. Each is added or removed by itself, so two operators never undo each other's work.

import { entries, exchange, fullId, request, short } from "./api.js";
import { adminButton, ask, isAdministrator, prepareDialog, warningList } from "./dialog.js";
import { chip, h, panel, table } from "./dom.js";
import { Pager } from "./lists.js";

const SUGGESTIONS = 10;
/** The lists that allow every member if they are left out, and what follows when one is left empty. */
const RESTRICTIONS = { initiators: "start a call", multi_talkers: "talk beside others" };

/** @type {Pager | undefined} */
let pager;

/**
 * @param {string} group
 * @param {string} [user]
 */
function pathOf(group, user) {
  return `groups/${encodeURIComponent(group)}/members${user ? `/${encodeURIComponent(user)}` : ""}`;
}

/** @param {string} group */
function add(group) {
  const suggestions = h("datalist", { id: "users" });
  const oninput = async () => {
    const search = input.value.trim();
    /** @type {{users: {id: string, name?: string}[]} | undefined} */
    const page = await request(`users?${new URLSearchParams({ search, limit: String(SUGGESTIONS) })}`).catch(() => {});
    if (page && search === input.value.trim()) {
      suggestions.replaceChildren(...page.users.map(({ id, name }) => h("option", { value: short(id) }, name)));
    }
  };
  const input = /** @type {HTMLInputElement} */ (
    h("input", {
      name: "members",
      list: "users",
      autocomplete: "off",
      autocapitalize: "off",
      spellcheck: "false",
      oninput,
    })
  );
  const field = h(
    "div",
    { class: "field" },
    h("label", {}, "User", input),
    h("small", {}, "Part several with spaces, commas or semicolons."),
    suggestions,
  );
  ask(`Add a member to ${short(group)}`, [field], "Add", async () => {
    const users = entries(input.value);
    if (users.length === 0) throw new Error("members: write a user's name or ID");
    for (const [at, user] of users.entries()) {
      await request(pathOf(group, fullId(user)), "PUT");
      // After a mistake, the field has just those who have yet to be added.
      input.value = users.slice(at + 1).join(" ");
    }
  });
}

/**
 * @param {string} group
 * @param {string} user
 */
async function remove(group, user) {
  /** @type {Record<string, string[] | undefined>} */
  const keys = await request(`groups/${encodeURIComponent(group)}`);
  const warnings = Object.entries(RESTRICTIONS)
    .filter(([key]) => keys[key]?.length && keys[key].every((other) => other === user))
    .map(([, act]) => `Only ${short(user)} may ${act} here, so afterwards nobody may.`);
  ask(
    `Remove ${short(user)} from ${short(group)}?`,
    [
      h("p", {}, `${short(user)} leaves the group's call at once, and can no longer hear or call the group.`),
      ...warningList(warnings),
    ],
    `Remove ${short(user)}`,
    () => exchange(pathOf(group, user), { method: "DELETE" }),
    { isDangerous: true },
  );
}

/** @param {string} group */
export async function members(group) {
  if (pager?.path !== pathOf(group)) pager = new Pager(pathOf(group));
  const own = pager;
  /** @type {{user: string, name: string | null, needs_affiliation: boolean}[]} */
  const all = await own.items();
  const list = panel(
    `Members of ${short(group)}`,
    [...own.tools(), adminButton("Add member", { class: "primary", id: "add", onclick: () => add(group) })],
    table(
      ["User", "Name", "Affiliated", ...(isAdministrator() ? [""] : [])],
      all.map(({ user, name, needs_affiliation }) => [
        user,
        short(user),
        name,
        needs_affiliation ? chip("only if its handset asks", "wait") : "without asking",
        adminButton("Remove", {
          class: "danger",
          "aria-label": `Remove ${short(user)} from ${short(group)}?`,
          onclick: () => prepareDialog(() => remove(group, user)),
        }),
      ]),
      own.emptyText("The group has no members."),
    ),
  );
  list.dataset.key = group;
  return h("div", {}, h("p", { class: "crumb" }, h("a", { href: "#groups" }, "← Groups")), list);
}
