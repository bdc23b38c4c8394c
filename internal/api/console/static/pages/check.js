// Why an address is denied: the verdict, and each scope's step towards it.

import { get, may } from "../api.js";
import { fill, h } from "../dom.js";
import { actionBadge, badge, capital, countryName, href, relative, scopeLink, scopeName, system } from "../format.js";
import { addRule, quickButtons } from "../rule-actions.js";
import { scopeKey } from "../scopes.js";
import { button, card, caveats, empty, field, heading, input, values } from "../ui.js";

const outcomes = {
  pass: ["good", "Passes"],
  refuse: ["bad", "Refuses"],
  "would-refuse": ["warn", "Would refuse"],
  skip: ["info", "Skipped"],
};

export default function check(page) {
  const { params } = page;
  const result = h("div.stack", { "aria-live": "polite" });
  let asked;
  const status = page.watch((signal) => {
    const question = { address: params.address, host: params.host, path: params.path, app: params.app };
    // An earlier verdict must not pass for the answer to a new question.
    if (asked !== JSON.stringify(question)) fill(result);
    asked = JSON.stringify(question);
    return params.address && get("/check", question, signal);
  }, (answer) => fill(result, answer
    ? verdict(page, answer)
    : h("section.card", empty("Enter an address", "Add a host and a path to follow the request into an application and its route. Nothing is sent or counted."))));

  function onsubmit(event) {
    event.preventDefault();
    page.set(values(event.target));
  }
  return [
    heading("Why is this address denied?", "The decision that the proxy would make now, scope by scope."),
    h("form.filters", { onsubmit },
      field("Address", input("address", { value: params.address, required: true, placeholder: "203.0.113.7", "data-search": true, "data-focus": !params.address })),
      field("Host", input("host", { value: params.host, placeholder: "Optional" })),
      field("Path", input("path", { value: params.path, placeholder: "/" })),
      field("Application", input("app", { value: params.app, placeholder: "By host" })),
      h("button.primary", "Check")),
    status, result,
  ];
}

function verdict(page, answer) {
  const { address, allowed, scope } = answer;
  return [
    caveats(answer),
    h(`section.card.verdict.${allowed ? "good" : "bad"}`,
      h("div",
        h("h2", h("span.address", address), allowed ? " is allowed" : ` is denied in ${scope?.app ? scopeName(scope) : "the global scope"}`),
        h("p", capital(answer.explanation)),
        h("p.links", answer.country && h("span.muted", `Country: ${countryName(answer.country)}`), answer.asn > 0 && h("span.muted", system(answer)),
          h("a", { href: href("rules", { q: address }) }, "Rules that cover it"),
          h("a", { href: href("audit", { prefix: address }) }, "Its audit trail"))),
      // No global rule lifts an application's refusal.
      !allowed && scope?.app
        ? may("writer") && button(`Add a rule in ${scope.route ? "this route" : "this application"}`, () => addRule(page, scopeKey(scope), address), { kind: "small" })
        : quickButtons(page, address)),
    card("Steps", h("ol.steps", (answer.steps ?? []).map(step))),
  ];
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
        h("span.muted", rule.source, rule.author && `, by ${rule.author}`, ", ", rule.expires_at ? ["expires ", relative(rule.expires_at)] : "never expires"))));
}
