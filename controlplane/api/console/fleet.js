// Importing and exporting users and groups as CSV. An import is always checked and shown before it is made.

import { download, exchange, short } from "./api.js";
import { adminButton, ask, prepareDialog, tell, warningList } from "./dialog.js";
import { h, save, table } from "./dom.js";
import { changeList } from "./events.js";

/**
 * @typedef {object} Report
 * @property {number} created
 * @property {number} changed
 * @property {number} unchanged
 * @property {number} groups_changed
 * @property {string[]} warnings
 * @property {string[]} notices
 * @property {{kind: string, id: string, name: string | null, created: boolean, changes: import("./api.js").KeyChange[]}[]} definitions
 * @property {{id: string, name: string | null}[]} missing
 * @property {number} missing_total
 * @property {{id: string, password: string}[]} passwords
 */

const MOST_SHOWN = 200;

/** @param {{id: string, name: string | null}} definition */
const title = ({ id, name }) => (name ? `${name} (${short(id)})` : short(id));

/** @param {number} total */
const rest = (total) => total > MOST_SHOWN && ` and ${(total - MOST_SHOWN).toLocaleString("en")} more`;

/** @param {Report} report */
function counts({ created, changed, unchanged, groups_changed }) {
  const groups =
    groups_changed > 0 ? `, and the members of ${groups_changed} group${groups_changed > 1 ? "s" : ""}` : "";
  return `${created} new, ${changed} changed${groups}. ${unchanged} unchanged.`;
}

/** What a dry run has found. @param {Report} report */
function preview(report) {
  const { definitions, missing, missing_total } = report;
  const changes = table(
    ["Who", "How"],
    definitions
      .slice(0, MOST_SHOWN)
      .map((one) => [one.id, `${one.created ? "New " : ""}${one.kind} ${title(one)}`, changeList(one.changes)]),
    "Nothing would change.",
  );
  const absent = missing.slice(0, MOST_SHOWN).map(title).join(" · ");
  return [
    h("p", {}, counts(report)),
    ...warningList([...report.notices, ...report.warnings]),
    h("div", { class: "preview", tabindex: 0 }, changes, rest(report.created + report.changed + report.groups_changed)),
    missing_total > 0 &&
      h("p", { class: "missing" }, `Not in the file, and left as they are: ${absent}`, rest(missing_total)),
  ];
}

/** @param {Report} report */
function conclude(report) {
  const rows = report.passwords.map(({ id, password }) => `"${id}",${password}\r\n`);
  const onclick = () => save(new Blob(["id,password\r\n", ...rows], { type: "text/csv" }), "passwords.csv");
  // They are saved at once, since this dialog may be closed by a slip.
  if (rows.length > 0) onclick();
  tell(
    "Imported",
    h("p", {}, counts(report)),
    rows.length > 0 && [
      h("p", { class: "warning" }, `${rows.length} new passwords are in passwords.csv. They are never shown again.`),
      h("button", { type: "button", onclick }, "Save passwords.csv again"),
    ],
  );
}

/** @param {"users" | "groups"} kind */
function begin(kind) {
  /** @param {string} label @param {import("./dom.js").Attributes} attributes */
  const field = (label, attributes) => h("div", { class: "field" }, h("label", {}, label, h("input", attributes)));
  /** @param {string} name @param {string} label */
  const tick = (name, label) =>
    kind === "users" &&
    h(
      "div",
      { class: "field choices tick" },
      h("label", {}, h("input", { type: "checkbox", name, value: "true" }), label),
    );
  const fields = [
    field("CSV file", { type: "file", name: "file", accept: ".csv,.tsv,.txt", required: true }),
    field("Keys for its headings", { name: "map", placeholder: "such as Badge=id, Unit=tags" }),
    field("Code page, unless Unicode or Western European", { name: "encoding", placeholder: "such as windows-1250" }),
    tick("affiliate", "Affiliate users to their groups"),
    tick("generate_passwords", "Generate passwords for those who have none"),
  ];
  ask(`Import ${kind}`, fields, "Check", async (form) => {
    const { file, ...options } = Object.fromEntries(new FormData(form));
    // A copy, so that what is imported is what was checked.
    const body = new Blob([await /** @type {File} */ (file).arrayBuffer()]);
    const given = Object.entries(options).flatMap(([key, value]) => (value ? [[key, String(value)]] : []));
    /** @param {boolean} isDry @returns {Promise<Report>} */
    const send = async (isDry) => {
      const query = new URLSearchParams([...given, ["dry_run", String(isDry)]]);
      return (await exchange(`csv/${kind}?${query}`, { method: "POST", body })).body;
    };
    const checked = await send(true);
    const commit = async () => {
      const report = await send(false);
      return { next: () => conclude(report) };
    };
    return { next: () => ask("Import these changes?", preview(checked), "Import", commit) };
  });
}

/** The buttons that import and export. @param {"users" | "groups"} kind */
export function fleetTools(kind) {
  const onclick = () => prepareDialog(async () => save(await download(`csv/${kind}`), `${kind}.csv`));
  return [
    h("button", { type: "button", "data-key": "export", onclick }, "Export"),
    adminButton("Import", { "data-key": "import", onclick: () => begin(kind) }),
  ];
}
