// Lists, searches, adds and deletes rules. The node does the filtering and paging.

import { actionOf, get, may } from "../api.js";
import { fill, h } from "../dom.js";
import { actionBadge, actionOptions, address, badge, bare, country, dash, href, isSet, relative, scopeLink, scopeName } from "../format.js";
import { exportRules } from "../export.js";
import { addRule, deleteRules, editable, editRule } from "../rule-actions.js";
import { parseScope, scopeSelect } from "../scopes.js";
import { button, caveats, empty, field, filters, heading, input, pager, pageSize, pastTheEnd, select, skipped, table } from "../ui.js";

export default function rules(page) {
  const { params } = page;
  const writer = may("writer");
  const [warnings, list, bulk] = [h("div.status"), h("section.card"), h("div.bulk", { hidden: true })];
  const add = () => writer && button("Add rule", () => addRule(page, params.scope?.startsWith("app:") ? params.scope : "global"), { kind: "primary" });
  let items = [];
  let chosen = new Set(); // of ids, and only of rules in sight

  function choose(ids) {
    chosen = new Set(ids);
    const picked = items.filter((rule) => chosen.has(rule.id));
    list.querySelectorAll("tbody [type=checkbox]").forEach((box, i) => (box.checked = chosen.has(items[i].id)));
    Object.assign(list.querySelector("thead [type=checkbox]") ?? {}, {
      checked: picked.length === items.length, indeterminate: picked.length > 0 && picked.length < items.length,
    });
    bulk.hidden = picked.length === 0;
    fill(bulk, picked.length > 0 && [h("strong", `${picked.length} selected`), button("Clear", () => choose([]), { kind: "small" }),
      button("Delete selected", () => deleteRules(page, picked), { kind: "small.danger" })]);
  }

  const named = (rule) => `${actionOf(rule.rule_type).name} ${bare(rule.cidr)} in ${scopeName(rule)}`;
  const tick = (label, change) => h("input", { type: "checkbox", "aria-label": label, onchange: (event) => choose(change(event.target.checked)) });
  const columns = () => [
    writer && [
      tick("Select all on this page", (on) => (on ? items.map((rule) => rule.id) : [])),
      (rule) => tick(`Select ${named(rule)}`, (on) => (on ? [...chosen, rule.id] : [...chosen].filter((id) => id !== rule.id))), "tick"],
    ["Address", (rule) => [address(rule.cidr, { app: !rule.detached && rule.app }), rule.as_name && h("small.muted", rule.as_name)], "lead"],
    ["Action", (rule) => actionBadge(rule.rule_type)],
    ["Scope", (rule) => (rule.detached ? [scopeName(rule), " ", badge("warn", "Not enforced")] : scopeLink(rule))],
    ["Source", (rule) => h("span", { title: rule.author && `Added by ${rule.author}` }, rule.source)],
    ["Country", (rule) => country(rule.country)],
    ["Reason", (rule) => rule.reason || dash(), "text"],
    ["Added", (rule) => relative(rule.created_at)],
    ["Expires", (rule) => (rule.expires_at ? relative(rule.expires_at) : h("span.muted", "never"))],
    writer && ["", (rule) => h("div.controls",
      editable(rule) && button("Edit", () => editRule(page, rule), { kind: "small.quiet", label: `Edit ${named(rule)}` }),
      button("Delete", () => deleteRules(page, [rule]), { kind: "small.quiet", label: `Delete ${named(rule)}` })), "actions"],
  ];

  const nothing = () => (params.q || params.rule_type || params.source || params.scope
    ? empty("No rule matches", "An address finds the rules that cover it or lie inside it. Other text is looked for in reasons.", h("a", { href: href("rules") }, "Clear the filters"))
    : empty("No rules yet", ["Rules come from here, from ", h("code", "ipfctl deny"), ", from bans and from ", h("a", { href: href("feeds") }, "feeds"), "."], add()));

  const status = page.watch((signal) => get("/ip-rules", {
    [isSet(params.q) ? "cidr" : "q"]: params.q, rule_type: params.rule_type, source: params.source,
    ...parseScope(params.scope), global: params.scope === "global", detached: params.scope === "detached",
    order: "desc", skip: skipped(page), limit: pageSize,
  }, signal), (answer) => {
    if (pastTheEnd(page, answer.total)) return;
    items = answer.items;
    fill(warnings, caveats(answer));
    fill(list, items.length ? [table(columns(), items), pager(page, answer.total)] : nothing());
    choose(items.map((rule) => rule.id).filter((id) => chosen.has(id)));
  });

  const source = select("source", [["", "Any"], ["manual", "manual"], ["auto", "auto (bans)"], ["file", "file"]], params.source);
  get("/feeds", {}, page.signal).then(({ feeds }) => {
    const names = (feeds ?? []).filter((feed) => !feed.list).map((feed) => "feed:" + feed.name);
    source.append(...names.filter((name) => name !== params.source).map((name) => h("option", name)));
  }, () => source.append(h("option", { disabled: true }, "Feeds could not be loaded")));

  return [
    heading("Rules", "Newest first. Every node enforces them.", button("Refresh", () => page.refresh()),
      button("Export", () => exportRules(params)),
      writer && button("Import", () => (location.hash = href("import", parseScope(params.scope)))), add()),
    filters(page,
      field(["Search ", h("kbd", { "aria-hidden": "true" }, "/")], input("q", { type: "search", value: params.q, placeholder: "Address, @list, ASN or reason", "data-search": true })),
      field("Action", select("rule_type", [["", "Any"], ...actionOptions("rule_type")], params.rule_type)),
      field("Scope", scopeSelect(params.scope, [["", "Any"], ["detached", "Detached"]])),
      field("Source", source)),
    status, warnings, list, bulk,
  ];
}
