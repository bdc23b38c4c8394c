// Imports a list that is pasted or chosen, once its preview has been seen.

import { known, upload } from "../api.js";
import { fill, h } from "../dom.js";
import { actionBadge, actionOptions, bare, bytes, capital, count, dash, href, plural, relative, scopeName } from "../format.js";
import { parseScope, scopeKey, scopeSelect } from "../scopes.js";
import { card, caveats, checkbox, checkSize, empty, facts, field, form, heading, input, more, notice, reveal, select, table, textarea, toast } from "../ui.js";

// The node's messages name ipfctl's flags, which here are fields.
const labels = {
  "--skip-invalid": "Skip what cannot be read",
  "--skip-private": "Skip private ranges",
  "--select": "Only records with",
  "--column": "Column or JSON key",
  "--format": "Format",
  "--action": "Action",
  "--app, --route or --global": "Scope",
};
const flags = new RegExp(Object.keys(labels).join("|"), "g");
const inWords = (text) => capital(text.replace(flags, (flag) => `“${labels[flag]}”`));

export default function importList(page) {
  const result = h("div.stack", { "aria-live": "polite" });
  let edits = 0;
  // A preview stands only for the list and the options that it was made with.
  const clear = () => {
    edits++;
    fill(result, h("section.card", empty("No preview yet", "The preview says what would change. Nothing is imported before you confirm it.")));
  };
  const editor = form(fields(page), h("button.primary", "Preview"), async (entered) => {
    clear();
    const [asOf, request] = [edits, await prepare(entered)];
    const shown = await request.send(true).then((answer) => preview(page, request, answer), refusal);
    if (asOf !== edits) return;
    fill(result, shown);
    result.scrollIntoView({ block: "nearest" });
  });
  editor.addEventListener("input", clear);
  clear();
  return [
    heading("Import rules", "Adds a list's entries, all or none, and removes nothing. The format is detected."),
    h("div.columns.import", h("section.card.padded", editor), result),
  ];
}

function fields(page) {
  const from = select("from", [["text", "Pasted text"], ["file", "A file"]]);
  const limit = `Up to ${bytes(known.max_import_bytes)}`;
  return [
    h("div.pair", field("From", from), field("Scope", scopeSelect(page.params.app ? scopeKey(page.params) : "", [["", "Not set (global)"]]))),
    reveal(from, {
      text: field("List", textarea("text", { required: true, rows: 9, wrap: "off", placeholder: "203.0.113.0/24\n198.51.100.7\n2001:db8::/48" }), `${limit}.`),
      file: field("File", input("file", { type: "file", required: true }), `${limit}, packed or unpacked. It may be gzipped.`),
    }),
    h("div.pair", field(labels["--action"], select("action", [["", "As listed, or else deny"], ...actionOptions("name")])),
      field("Lifetime", input("ttl", { placeholder: "1h, 7d or never" }))),
    field("Reason", input("reason", { maxlength: 1024 }), "An entry's own action, expiry and reason come before these."),
    checkbox("skip_invalid", labels["--skip-invalid"]),
    checkbox("skip_private", labels["--skip-private"]),
    more(false,
      h("div.pair", field(labels["--format"], select("format", [["", "Detect it"], ...known.list_formats.map((name) => [name, name])])),
        field(labels["--column"], input("column"))),
      field(labels["--select"], input("select", { placeholder: "service=CLOUDFRONT" }))),
  ];
}

// prepare copies the list, so that what is imported is what was previewed.
async function prepare({ from, text, file, scope, skip_invalid, skip_private, ...options }) {
  const source = from === "file" ? file : new File([text, "\n"], "the pasted list");
  checkSize(source, known.max_import_bytes, "ipfctl import takes larger lists.");
  const content = new Blob([await source.arrayBuffer()]);
  const query = {
    ...options, ...parseScope(scope), global: scope === "global", name: source.name,
    skip_invalid: Boolean(skip_invalid), skip_private: Boolean(skip_private),
  };
  return { scope: parseScope(scope), send: (dry_run) => upload("POST", "/import", { ...query, dry_run }, content) };
}

const lines = (texts) => texts?.length > 0 && h("ul.listing", texts.map((text) => h("li", inWords(text))));

const refusal = (error) => card("This cannot be imported", h("div.status.inset", notice("bad", inWords(error.message)), lines(error.warnings)));

function preview(page, request, answer) {
  const { added, updated, unchanged, sample } = answer;
  const total = added + updated + unchanged;
  const others = {
    Repeated: answer.repeated, Unreadable: answer.skipped_invalid, Private: answer.skipped_private, Expired: answer.skipped_expired,
    "Not selected": answer.unselected, "Left out": answer.left_out,
  };
  const verb = `Import ${plural(added + updated, "rule")}`;
  return [
    card("Preview", [
      facts(["Scope", scopeName(request.scope)], ["To add", h("strong", count(added))], ["To update", h("strong", count(updated))], ["Unchanged", count(unchanged)],
        ...Object.entries(others).map(([name, n]) => n > 0 && [name, count(n)]),
        ...Object.entries(answer.rules).map(([action, n]) => n > 0 && [actionBadge(action), count(n)])),
      h("div.status.inset",
        updated > 0 && notice("warn", `This replaces the reason and expiry of ${plural(updated, "rule")} that you already have.`),
        answer.warnings.map((text) => notice("warn", inWords(text))), caveats(answer), lines(answer.broken),
        added + updated > 0 ? form([], h("button.primary", verb), () => commit(page, request)) : notice("info", "There is nothing to change.")),
    ], h("span.muted", `${plural(answer.entries, "entry", "entries")}, ${answer.format}`)),
    sample.length > 0 && card(sample.length < total ? `${sample.length} of its rules` : "Its rules", table([
      ["Address", (rule) => h("span.address", bare(rule.prefix)), "lead"],
      ["Action", (rule) => actionBadge(rule.action)],
      ["Expires", (rule) => (rule.expires_at ? relative(rule.expires_at) : rule.ttl || h("span.muted", "by default"))],
      ["Reason", (rule) => (rule.reason ? h("span.clip", { title: rule.reason }, rule.reason) : dash()), "rest"],
    ], sample)),
  ];
}

async function commit(page, request) {
  const { added, updated, notes } = await request.send(false);
  toast(`Imported: ${count(added)} added, ${count(updated)} updated`, { notes });
  if (!page.signal.aborted) location.hash = href("rules", { scope: scopeKey(request.scope) });
}
