// Choosing a scope. In a form or an address a scope is "global", "app:NAME" or "app:NAME PATTERN".

import { allApps } from "./api.js";
import { h } from "./dom.js";
import { scopeName } from "./format.js";
import { select } from "./ui.js";

export const scopeKey = (scope) => (scope?.app ? "app:" + scopeName(scope) : "global");

export function parseScope(key = "") {
  const [, app, route] = key.match(/^app:(\S+)(?: (.*))?$/s) ?? [];
  return { app, route };
}

// scopeSelect can be used at once, and gains the applications when they arrive.
export function scopeSelect(chosen, before = []) {
  const known = [...before, ["global", "Global"]];
  if (chosen?.startsWith("app:")) known.push([chosen, scopeName(parseScope(chosen))]);
  const element = select("scope", known, chosen);
  allApps().then(({ apps }) => {
    const scopes = apps.flatMap(({ name, routes }) => [{ app: name }, ...(routes ?? []).map((r) => ({ app: name, route: r.pattern }))]);
    for (const scope of scopes) {
      if (scopeKey(scope) !== chosen) element.append(h("option", { value: scopeKey(scope) }, scopeName(scope)));
    }
  }, () => element.append(h("option", { disabled: true }, "Applications could not be loaded")));
  return element;
}
