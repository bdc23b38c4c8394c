// One scope's settings. The node lists them, so a new one appears here by itself.

import { get, may, patch, query } from "../api.js";
import { fill, h } from "../dom.js";
import { capital, href, scopeName } from "../format.js";
import { parseScope, scopeKey, scopeSelect } from "../scopes.js";
import { card, caveats, confirm, field, form, heading, input, select, toast } from "../ui.js";

const groups = ["Access", "Rate limit and bans"];
const groupOf = (setting) => groups[/^(rate|ban)-/.test(setting.name) ? 1 : 0];

const isSet = (value) => value !== "" && value.toLowerCase() !== "none";

// For each setting that can lock clients out or let them all in, what to say before changing it.
const risks = {
  default: (value) => (value === "deny" ? "Every client without an allow or trust rule will be refused." : "Every client without a deny rule will be let in."),
  mode: (value) => value !== "enforce" && "This scope will stop refusing anyone.",
  precedence: (value) => (value === "deny-wins" ? "Allow rules inside a denied prefix will stop working." : "Allow rules inside a denied prefix will start to let clients in."),
  "allow-countries": (value) => isSet(value) && `Clients from everywhere but ${value} will be refused.`,
  "block-countries": (value) => isSet(value) && `Every client from ${value} will be refused.`,
  "rate-limit": (value) => isSet(value) && `A client that sends more than ${value} will be limited.`,
};

export default function policy(page) {
  const [title, rules, body] = [h("span"), h("a", "its rules"), h("div.stack")];
  const picker = scopeSelect(scopeKey(page.params));
  picker.addEventListener("change", () => {
    fill(body); // one scope's settings must not stand under another's name
    page.set(parseScope(picker.value));
  });
  const status = page.watch(async (signal) => {
    const scope = { app: page.params.app, route: page.params.route };
    fill(title, `Policy of ${scope.app ? scopeName(scope) : "the global scope"}`);
    rules.href = href("rules", { scope: scopeKey(scope) });
    const [{ settings }, answer] = await Promise.all([get("/settings", {}, signal), get("/policy", scope, signal)]);
    return { ...answer, scope, settings };
  }, (answer) => fill(body, caveats(answer), editor(page, answer.scope, answer.settings, answer.policy.settings)));
  return [heading(title, ["How this scope treats requests, given ", rules, "."], field("Scope", picker)), status, body];
}

function editor(page, scope, settings, current) {
  const writer = may("writer");
  function row({ name, usage, choices }) {
    const value = current[name];
    const control = !writer ? h("code", value) : choices?.length ? select(name, choices.map((c) => [c, c]), value) : input(name, { value });
    return h(writer ? "label.setting" : "div.setting", h("span", h("strong", name), h("small.muted", capital(usage))), control);
  }
  const cards = h("div.columns", groups.map((group) => card(group, settings.filter((s) => groupOf(s) === group).map(row))));
  if (!writer) return cards;

  // Only what was edited is sent, so that others' changes to the rest survive.
  return form(cards, [h("button", { type: "reset" }, "Reset"), h("button.primary", "Save changes")], async (entered) => {
    const changes = Object.entries(entered).filter(([name, value]) => value !== current[name]);
    if (!changes.length) return toast("Nothing was changed");
    const warnings = changes.map(([name, value]) => risks[name]?.(value)).filter(Boolean);
    if (warnings.length && !(await confirm(`Change who gets into ${scopeName(scope)}?`, warnings, "Change the policy"))) return;
    const answer = await patch("/policy" + query(scope), { settings: Object.fromEntries(changes) });
    toast(`Saved the policy of ${scopeName(scope)}`, { notes: answer.notes });
    page.refresh();
  });
}
