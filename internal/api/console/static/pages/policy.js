// One scope's settings. The node lists them, so a new one appears here by itself.

import { get, may, patch, query } from "../api.js";
import { fill, h } from "../dom.js";
import { capital, href, scopeName } from "../format.js";
import { parseScope, scopeKey, scopeSelect } from "../scopes.js";
import { card, caveats, confirm, field, form, heading, input, select, textarea, toast, values } from "../ui.js";

// A setting goes in the first group whose pattern its name has.
const groups = [
  ["Limits and bans", /^(rate|ban|failure|probe|trap)-/], ["What refused clients see", /^(deny-|contact|page-)/],
  ["Its own upstream", /^upstream-/], ["Automatic HTTPS", /^email$/], ["Who gets in", /./],
];
const groupOf = (setting) => groups.find(([, pattern]) => pattern.test(setting.name))[0];

const isSet = (value) => value !== "" && value.toLowerCase() !== "none";

// For each setting that can lock clients out or let them all in, what to say before changing it.
const risks = {
  default: (value) => (value === "deny" ? "Every client without an allow or trust rule will be refused." : "Every client without a deny rule will be let in."),
  mode: (value) => value !== "enforce" && "This scope will stop refusing anyone.",
  precedence: (value) => (value === "deny-wins" ? "Allow rules inside a denied prefix will stop working." : "Allow rules inside a denied prefix will start to let clients in."),
  "allow-countries": (value) => (isSet(value) ? `Clients from everywhere but ${value} will be refused.` : "Clients from every country will be let in."),
  "block-countries": (value) => isSet(value) && `Every client from ${value} will be refused.`,
  satisfy: (value) => (value === "any" ? "Allowed addresses will need no password, and the password will let in other addresses." : "Clients will need both an allowed address and the password."),
  "upstream-verify": (value) => value === "off" && "Anyone on the way to the upstream will be able to read and change its traffic.",
  "exempt-paths": (value) => isSet(value) && `This scope will let anyone reach ${value}.`,
  "rate-limit": (value) => isSet(value) && `A client that sends more than ${value} will be limited.`,
  "trap-paths": (value) => isSet(value) && `One request for ${value} will earn a ban.`,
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

// control shows a setting that is switched off as an empty field.
function control({ name, choices, choice_labels, multiline }, value) {
  if (!may("writer")) return multiline && isSet(value) ? textarea(name, { value, readonly: true }) : h("span", choice_labels?.[value] ?? (isSet(value) ? value : "None"));
  if (choices.length) return select(name, choices.map((choice) => [choice, choice_labels[choice]]), value);
  return (multiline ? textarea : input)(name, { value: isSet(value) ? value : "", placeholder: "None" });
}

function editor(page, scope, settings, current) {
  const row = (setting) => h("label.setting",
    h("span", h("strong", setting.label), " ", h("code.muted.small", setting.name), h("small.muted", capital(setting.usage.replace(/,? or none$/, "")))),
    control(setting, current[setting.name]));
  const [limits, refusals, upstream, https, access] = groups.map(([title]) => {
    const rows = settings.filter((s) => s.name in current && groupOf(s) === title).map(row);
    return rows.length > 0 && card(title, rows);
  });
  const cards = h("div.columns.settings", access, limits, refusals, scope.app && upstream, https);
  if (!may("writer")) return cards;

  // Only what was edited is sent, so that others' changes to the rest survive.
  const element = form(cards, [h("button", { type: "reset" }, "Reset"), h("button.primary", "Save changes")], save);
  const shown = values(element);
  element.classList.add("long");
  return element;

  async function save(entered) {
    const changes = Object.entries(entered).filter(([name, value]) => value !== shown[name]).map(([name, value]) => [name, value || "none"]);
    if (!changes.length) return toast("Nothing was changed");
    const warnings = changes.map(([name, value]) => risks[name]?.(value)).filter(Boolean);
    if (warnings.length && !(await confirm(`Change who gets into ${scopeName(scope)}?`, warnings, "Change the policy"))) return;
    const answer = await patch("/policy" + query(scope), { settings: Object.fromEntries(changes) });
    toast(`Saved the policy of ${scopeName(scope)}`, { notes: answer.notes });
    page.refresh();
  }
}
