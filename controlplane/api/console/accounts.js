// Operators' accounts and their tokens, and one's own password.

import { request, server } from "./api.js";
import { action, adminButton, ask, tell } from "./dialog.js";
import { chip, h, panel, table } from "./dom.js";
import { Pager } from "./lists.js";

/** @typedef {{name: string, role: string, agency: string | null, disabled: boolean, subject: string | null, has_password: boolean, tokens: {name: string, expires: string | null}[], sessions: number}} Account */

const ROLES = ["viewer", "dispatcher", "administrator"];
const TYPING = { spellcheck: "false", autocomplete: "off", autocapitalize: "off" };
const pager = new Pager("accounts");

/** @param {string} name */
const pathOf = (name) => `accounts/${encodeURIComponent(name)}`;

/**
 * @param {string} label
 * @param {import("./dom.js").Attributes} attributes
 */
function text(label, attributes) {
  return h("div", { class: "field" }, h("label", {}, label, h("input", { ...TYPING, ...attributes })));
}

/**
 * @param {string} label
 * @param {string} name
 * @param {string[]} options
 * @param {string} chosen
 */
function choice(label, name, options, chosen) {
  const each = options.map((option) => h("option", { selected: option === chosen }, option));
  return h("div", { class: "field" }, h("label", {}, label, h("select", { name }, each)));
}

/** An account's keys as a form has them. An empty one is null. @param {HTMLFormElement} form */
function keysIn(form) {
  const entries = [...new FormData(form)].map(([key, value]) => {
    const typed = key.endsWith("password") ? String(value) : String(value).trim();
    return [key, key === "disabled" ? typed === "yes" : typed || null];
  });
  return Object.fromEntries(entries);
}

/** The form of an account, or of a new one. It sends only what was changed. @param {Account} [account] */
function edit(account) {
  const own = server.status?.operator.agency;
  const fields = [
    !account && text("Name", { name: "name" }),
    choice("Role", "role", ROLES, account?.role ?? "viewer"),
    !own && text("Agency", { name: "agency", value: account?.agency ?? "", placeholder: "the whole site" }),
    text("Password", {
      name: "password",
      type: "password",
      autocomplete: "new-password",
      placeholder: account?.has_password ? "unchanged" : "none",
    }),
    text("Subject at the site's provider", { name: "subject", value: account?.subject ?? "", placeholder: "none" }),
    account && choice("Disabled", "disabled", ["no", "yes"], account.disabled ? "yes" : "no"),
  ];
  /** @param {HTMLFormElement} form */
  const save = (form) => {
    const changed = Object.entries(keysIn(form)).filter(([key, value]) => value !== (Object(account)[key] ?? null));
    return request(
      account ? pathOf(account.name) : "accounts",
      account ? "PATCH" : "POST",
      Object.fromEntries(changed),
    );
  };
  const content = [h("div", { class: "fields" }, fields)];
  ask(account ? `Edit ${account.name}` : "New account", content, account ? "Save" : "Create", save);
}

/** @param {Account} account */
function newToken({ name }) {
  const fields = [
    text("What it is for", { name: "name", placeholder: "such as dashboard" }),
    text("Days until it ends", { name: "days", inputmode: "numeric", placeholder: "never" }),
  ];
  ask(`New token for ${name}`, fields, "Create", async (form) => {
    const keys = keysIn(form);
    const days = /^\d+$/.test(keys.days) ? Number(keys.days) : keys.days;
    /** @type {{token: string}} */
    const { token } = await request(`${pathOf(name)}/tokens`, "POST", { name: keys.name ?? "", days });
    const shown = text("Token", { name: "token", value: token, readonly: true });
    return { next: () => tell("Copy the token now", h("p", {}, "It is never shown again."), shown) };
  });
}

/** @param {Account} account */
function tokens({ name, tokens }) {
  return tokens.map((token) =>
    action({
      text: `Revoke ${token.name}`,
      question: `Revoke ${name}'s token ${token.name}?`,
      effects: ["Whatever uses it is refused from now on.", token.expires && `It ends at ${token.expires} anyway.`],
      verb: "Revoke",
      path: `${pathOf(name)}/tokens/${encodeURIComponent(token.name)}`,
    }),
  );
}

/** @param {Account} account */
function row(account) {
  const { name, role, agency, disabled, subject, has_password, sessions } = account;
  const tools = [
    adminButton("Edit", { "aria-label": `Edit ${name}`, onclick: () => edit(account) }),
    adminButton("New token", { "aria-label": `New token for ${name}`, onclick: () => newToken(account) }),
    action({
      text: "Delete",
      question: `Delete the account ${name}?`,
      effects: ["Its sessions and tokens end at once. The audit trail keeps what it has done."],
      verb: `Delete ${name}`,
      path: pathOf(name),
    }),
  ];
  return /** @type {[string, ...(import("./dom.js").Child | import("./dom.js").Child[])[]]} */ ([
    name,
    [h("b", {}, name), " ", disabled && chip("disabled", "wait")],
    role,
    agency ?? "the whole site",
    [has_password && chip("password"), subject && chip("provider")],
    sessions,
    h("span", { class: "tools tokens" }, tokens(account)),
    h("span", { class: "tools" }, tools),
  ]);
}

export async function accounts() {
  if (server.status?.operator.role !== "administrator") {
    return panel("Accounts", [], h("p", { class: "quiet" }, "Only an administrator sees the accounts."));
  }
  /** @type {Account[]} */
  const all = await pager.items();
  return panel(
    "Accounts",
    [...pager.tools(), adminButton("New account", { class: "primary", id: "add", onclick: () => edit() })],
    table(
      ["Name", "Role", "Agency", "Signs in by", "Sessions", "Tokens", ""],
      all.map(row),
      pager.emptyText("There are no accounts. Give each operator one, so that the audit trail says who did what."),
    ),
  );
}

/** Asks for the operator's own new password. */
export function changePassword() {
  const fields = [
    text("Old password", { name: "old_password", type: "password", autocomplete: "current-password" }),
    text("New password", { name: "password", type: "password", autocomplete: "new-password" }),
    h("p", {}, "Your other sessions end."),
  ];
  ask("Change your password", fields, "Change", (form) =>
    request("session/password", "PUT", Object.fromEntries(new FormData(form))),
  );
}
