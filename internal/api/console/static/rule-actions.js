// Adding, editing and deleting rules, from whichever page.

import { actionOf, get, may, patch, post, remove } from "./api.js";
import { h } from "./dom.js";
import { actionOptions, bare, capital, plural, relative, scopeName } from "./format.js";
import { parseScope, scopeSelect } from "./scopes.js";
import { button, confirm, dialog, fail, field, input, select, toast } from "./ui.js";

// The actions that have a one-click button, and what to say afterwards.
const done = { deny: "Denied", trust: "Trusted" };
const quickTTL = { ttl: "24h", text: "24 hours" };

export function addRule(page, scopeKey, address, action = "deny", lifetime = "") {
  return dialog({
    title: "Add a rule",
    verb: "Add rule",
    body: [
      field("Address or prefix", input("cidr", { required: true, value: address, placeholder: "203.0.113.0/24" }), "Or a list such as @office, or AS64500."),
      h("div.pair",
        field("Action", select("rule_type", actionOptions("rule_type", true), actionOf(action).rule_type)),
        field("Scope", scopeSelect(scopeKey))),
      field("Reason", input("reason", { maxlength: 1024 }), "A denied client may be shown this."),
      field("Lifetime", input("ttl", { value: lifetime, placeholder: "1h, 7d or never" }), "If empty, a deny rule lasts for the scope's retention, or else for good."),
    ],
    async submit({ scope, cidr, rule_type, reason, ttl }) {
      const wanted = { cidr, rule_type, reason, ttl, ...parseScope(scope) };
      const preview = await post("/ip-rules/preview", wanted);
      if (preview.warnings.length > 0 && !(await confirm("Is that what you mean?", preview.notes.map(capital), "Add it anyway"))) return false;
      const rule = await post("/ip-rules", wanted);
      toast(`Saved: ${actionOf(rule_type).name} ${bare(rule.cidr)} in scope ${scopeName(rule)}`, { notes: rule.notes });
      page.refresh();
    },
  });
}

// Other rules belong to their file or feed.
export const editable = (rule) => !rule.detached && ["manual", "auto"].includes(rule.source);

export function editRule(page, rule) {
  const name = `${actionOf(rule.rule_type).name} ${bare(rule.cidr)}`;
  const typed = input("reason", { maxlength: 1024, value: rule.reason });
  const untouched = typed.value.trim(); // a field drops line breaks
  return dialog({
    title: `Edit ${name}`,
    verb: "Save",
    body: [
      field("Reason", typed, "A denied client may be shown this."),
      field("New lifetime, from now", input("ttl", { placeholder: "1h, 7d or never" }),
        ["If empty, it still ", rule.expires_at ? ["expires ", relative(rule.expires_at)] : "never expires", "."]),
    ],
    async submit({ reason, ttl }) {
      if (reason === untouched && !ttl) return;
      await patch(`/ip-rules/${rule.id}`, { ...(reason !== untouched && { reason }), ...(ttl && { ttl }) });
      toast(`Saved: ${name} in scope ${scopeName(rule)}`);
      page.refresh();
    },
  });
}

export async function unban(page, address) {
  const { total, scopes, notes } = await post("/unban", { address });
  const still = (scopes ?? []).filter((step) => step.outcome === "refuse").slice(0, 3);
  toast(total > 0 ? `Lifted ${plural(total, "ban")} of ${address}` : `No ban covers ${address}`, {
    notes: [...still.map((step) => `Still denied in scope ${scopeName(step.scope)}: ${step.explanation}`), ...(notes ?? [])],
  });
  page.refresh();
}

export function deleteRules(page, rules) {
  const listed = rules.slice(0, 8);
  const admits = rules.some((rule) => actionOf(rule.rule_type).name !== "deny");
  const managed = rules.some((rule) => rule.source === "file" || rule.source.startsWith("feed:"));
  return dialog({
    title: `Delete ${plural(rules.length, "rule")}?`,
    verb: "Delete",
    danger: true,
    body: [
      h("ul.listing", listed.map((rule) => h("li", `${actionOf(rule.rule_type).name} `, h("code", bare(rule.cidr)), ` in ${scopeName(rule)}`)),
        rules.length > listed.length && h("li.muted", `and ${rules.length - listed.length} more`)),
      admits && h("p", "Deleting an allow or trust rule can lock its clients out."),
      managed && h("p", "A rule from a feed or a file can come back when that is next loaded."),
    ],
    async submit() {
      const answer = await post("/ip-rules/bulk-delete", { ids: rules.map((rule) => rule.id) }).finally(() => page.refresh());
      toast(`Deleted ${plural(answer.deleted, "rule")}`, { notes: answer.notes });
    },
  });
}

const underWay = new Set();

// quickRule adds a global rule for one address. It leaves an existing one alone: adding
// would replace that rule's reason and expiry, and undoing would then delete it.
async function quickRule(page, address, action) {
  const { rule_type } = actionOf(action);
  const { total } = await get("/ip-rules", { cidr: address, rule_type, global: true, source: "manual" });
  if (total > 0) return toast(`${address} already has a global ${action} rule`);
  const rule = await post("/ip-rules", { cidr: address, rule_type, ttl: quickTTL.ttl, reason: `${done[action]} from the console` });
  const outcome = rule.notes.length ? `Saved: ${action}` : done[action]; // a shadowed rule has done nothing
  toast(`${outcome} ${address} globally for ${quickTTL.text}`, {
    detail: action === "trust" && "Applications still apply their own rules and rate limits.",
    notes: rule.notes,
    async undo() {
      await remove(`/ip-rules/${rule.id}`);
      toast(`Removed the ${action} rule for ${address}`);
      page.refresh();
    },
  });
  page.refresh();
}

// quickButtons offers a banned address Unban in place of Deny.
export function quickButtons(page, address, banned) {
  const quick = (action) => button(capital(action), () => {
    if (underWay.has(address)) return;
    underWay.add(address);
    (action === "unban" ? unban(page, address) : quickRule(page, address, action)).catch(fail).finally(() => underWay.delete(address));
  }, { kind: `small.${action}`, label: `${capital(action)} ${address}` });
  return may("writer") && h("div.controls", [banned ? "unban" : "deny", "trust"].map(quick));
}
