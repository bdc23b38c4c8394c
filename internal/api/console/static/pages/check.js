// All about one address: what stops it in any scope and how to let it in. With a host, a
// path or an application, first the verdict on that one request.

import { get, may } from "../api.js";
import { fill, h } from "../dom.js";
import { actionBadge, badge, bare, capital, count, countryName, dash, href, plural, relative, scopeLink, scopeName, system, timestamp } from "../format.js";
import { addRule, deleteRules, quickButtons, unban } from "../rule-actions.js";
import { scopeKey } from "../scopes.js";
import { brief, button, card, caveats, empty, fail, field, heading, input, notes, table, values } from "../ui.js";

const outcomes = {
  pass: ["good", "Passes"],
  refuse: ["bad", "Refuses"],
  "would-refuse": ["warn", "Would refuse"],
  skip: ["info", "Skipped"],
};

const refusalNames = { ip_blocked: "403", rate_limited: "429", auth_failed: "401", bad_request: "400" };

export default function check(page) {
  const { params } = page;
  const result = h("div.stack", { "aria-live": "polite" });
  let asked;
  const status = page.watch(async (signal) => {
    const request = { host: params.host, path: params.path, app: params.app };
    // An earlier verdict must not pass for the answer to a new question.
    if (asked !== JSON.stringify([params.address, request])) fill(result);
    asked = JSON.stringify([params.address, request]);
    if (!params.address) return [];
    const why = await get("/why", { address: params.address }, signal);
    return [why, Object.values(request).some(Boolean) && await get("/check", { address: why.address, ...request }, signal)];
  }, ([why, verdict]) => fill(result, why
    ? answer(page, why, verdict)
    : h("section.card", empty("Enter an address", "Or the reference from a block page. Add a host and a path to follow one request. Nothing is sent or counted."))));

  function onsubmit(event) {
    event.preventDefault();
    page.set(values(event.target));
  }
  return [
    heading("Why is this address refused?", "What stops it now in any scope, what did earlier, and how to let it in."),
    h("form.filters", { onsubmit },
      field("Address or reference", input("address", { value: params.address, required: true, placeholder: "203.0.113.7", "data-search": true, "data-focus": !params.address })),
      field("Host", input("host", { value: params.host, placeholder: "Optional" })),
      field("Path", input("path", { value: params.path, placeholder: "Optional" })),
      field("Application", input("app", { value: params.app, placeholder: "By host" })),
      h("button.primary", "Check")),
    status, result,
  ];
}

const section = (title, items, body) => items?.length > 0 && card(title, body(items));
const steps = (items) => h("ol.steps", items.map(step));
const place = (scope) => (scope?.app ? scopeName(scope) : "the global scope");

function answer(page, why, verdict) {
  return [
    caveats(why),
    summary(page, why, verdict),
    why.reference_time && (section("The reference is for", why.referenced, refusals)
      || notes([`The reference is from ${new Date(why.reference_time).toLocaleString("en-GB")}, and no node has a record of that refusal.`])),
    section("Steps of this request", verdict?.steps, steps),
    section("Scopes that deny it", why.scopes, steps),
    section("Rate limits, counted across the cluster", why.limits, limits),
    section("Scopes that ask for a password", why.passwords, (scopes) => steps(scopes.map((scope) => ({ scope, outcome: "401", explanation: "Without it, the answer is 401." })))),
    section("To let it in", why.remedies?.filter((remedy) => !remedy.opens_allowlist), (items) => remedies(page, why, items)),
    section("Only if it belongs on these allowlists", why.remedies?.filter((remedy) => remedy.opens_allowlist), (items) => remedies(page, why, items)),
    section("Earlier bans", why.earlier_bans, earlierBans),
    section("Latest offences", why.offences, refusals),
    section("Latest refusals", why.refusals, refusals),
  ];
}

function summary(page, why, verdict) {
  const { address } = why;
  const refusing = (why.scopes ?? []).filter((step) => step.outcome === "refuse");
  const over = (why.limits ?? []).find((limit) => limit.over && !limit.observed);
  let [tone, title, lines] = ["good", " is refused in no scope", []];
  if (verdict) {
    [tone, title] = verdict.allowed ? [verdict.caveats?.length ? "warn" : "good", " is allowed for this request"] : ["bad", ` is denied in ${place(verdict.scope)}`];
    lines = [verdict.explanation, ...(verdict.caveats ?? []).map((text) => `But ${text}`)];
  } else if (why.remedies?.length > 0 && why.remedies.every((remedy) => remedy.opens_allowlist)) {
    [tone, title] = ["warn", " is refused only where there is an allowlist"];
  } else if (refusing.some((step) => step.cause !== "default") || (refusing.length > 0 && !over)) {
    [tone, title] = ["bad", ` is denied in ${place(refusing[0].scope)}${refusing.length > 1 ? ` and ${plural(refusing.length - 1, "other scope")}` : ""}`];
    lines = [refusing[0].explanation];
  } else if (over) {
    [tone, title] = ["bad", ` is over the rate limit of ${place(over.scope)}`];
  }
  const banned = (why.remedies ?? []).some((remedy) => remedy.action === "unban");
  return h(`section.card.verdict.${tone}`,
    h("div",
      h("h2", h("span.address", address), title),
      lines.map((line) => h("p", capital(line))),
      h("p.links", why.country && h("span.muted", `Country: ${countryName(why.country)}`), why.asn > 0 && h("span.muted", system(why)),
        h("a", { href: href("rules", { q: address }) }, "Rules that cover it"),
        h("a", { href: href("audit", { prefix: address }) }, "Its audit trail"))),
    // An address that is denied everywhere needs no more denying, and the remedies have their own buttons.
    (banned || !refusing.some((step) => !step.scope?.app)) && quickButtons(page, address, banned));
}

function step({ scope, outcome, explanation, rule }) {
  const level = scope?.route ? "Route" : scope?.app ? "Application" : "Scope";
  return h("li",
    h("div", badge(...(outcomes[outcome] ?? ["info", outcome]))),
    h("div",
      h("strong", `${level} `, scopeLink(scope)),
      h("p", capital(explanation)),
      rule && h("p.rule", actionBadge(rule.action), h("a.address", { href: href("rules", { q: rule.prefix }) }, rule.prefix),
        rule.reason && h("bdi", rule.reason),
        h("span.muted", rule.source === "auto" ? "a ban" : rule.source, rule.author && `, by ${rule.author}`, ", ",
          rule.expires_at ? ["expires ", relative(rule.expires_at)] : "never expires"))));
}

const limits = (items) => table([
  ["Scope", (limit) => scopeLink(limit.scope), "lead"],
  ["Limit", (limit) => `${limit.rate} for ${bare(limit.client)}`],
  ["Admitted", (limit) => count(limit.admitted)],
  ["Refused", (limit) => count(limit.refused)],
  ["Now", (limit) => (limit.observed ? badge("warn", "Only observed")
    : limit.over ? badge("bad", `429 for ${count(Math.max(limit.retry_after_seconds, 1))} s`) : badge("good", "Under the limit"))],
], items);

function remedies(page, why, items) {
  const what = ({ action, scope, rule_id, ttl }) => ({
    unban: ["Lift its bans", () => unban(page, why.address)],
    delete: [`Delete rule ${rule_id}`, async () => deleteRules(page, [await get(`/ip-rules/${rule_id}`)])],
  })[action] ?? [`${capital(action)} it in ${place(scope)}`, () => addRule(page, scopeKey(scope), why.address, action, ttl)];
  return table([
    ["Command", (remedy) => h("code", remedy.command), "text"],
    may("writer") && ["", (remedy) => button(what(remedy)[0], () => what(remedy)[1]().catch(fail), { kind: "small" }), "actions"],
  ], items);
}

const earlierBans = (items) => table([
  ["From", (rule) => timestamp(rule.created_at), "lead"],
  ["Until", (rule) => (rule.expires_at ? timestamp(rule.expires_at) : dash())],
  ["Address", (rule) => h("span.address", bare(rule.prefix))],
  ["Scope", (rule) => scopeLink(rule.scope)],
  ["Reason", (rule) => brief(rule.reason), "text"],
], items);

const refusals = (items) => table([
  ["Time", (record) => timestamp(record.time), "lead"],
  ["Event", (record) => refusalNames[record.event_action] ?? record.event_action.replace("_", " ")],
  ["Count", (record) => count(record.count)],
  ["Scope", (record) => scopeLink(record.scope)],
  ["Request", (record) => record.host + record.path || dash(), "text"],
  ["Reason", (record) => brief([record.rule_prefix && bare(record.rule_prefix), record.reason].filter(Boolean).join(": ")), "text"],
], items);
