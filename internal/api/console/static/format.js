// Writes numbers, times, addresses and scopes for people.

import { actionOf, actions, query } from "./api.js";
import { h } from "./dom.js";

// The API sends 64-bit numbers as strings.
export const num = (value) => Number(value ?? 0);
export const count = (value) => num(value).toLocaleString("en");
export const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 }).format;
export const plural = (value, noun, many = noun + "s") => `${count(value)} ${num(value) === 1 ? noun : many}`;
export function bytes(size) {
  const [unit, scale] = [["MiB", 1 << 20], ["KiB", 1 << 10]].find(([, scale]) => size >= scale) ?? [];
  return unit ? `${Number((size / scale).toFixed(1))} ${unit}` : plural(size, "byte");
}
// A leading address or setting keeps its spelling.
export const capital = (text = "") => text.replace(/^[a-z](?=[a-z]*(?: |$))/, (c) => c.toUpperCase());
export const dash = () => h("span.muted.blank", "–");

export const href = (page, params) => `#/${page}${query(params)}`;

export const clock = (time, seconds) =>
  new Date(time).toLocaleTimeString("en-GB", { timeStyle: seconds ? "medium" : "short" });

export function timestamp(time) {
  const date = new Date(time);
  const day = date.toDateString() === new Date().toDateString() ? "" : date.toLocaleDateString("en-GB", { dateStyle: "medium" }) + " ";
  return h("time", { datetime: time, title: time }, day + clock(time, true));
}

const units = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];

export function relative(time) {
  if (!time) return dash();
  const ahead = (new Date(time) - Date.now()) / 1000;
  const [unit, size] = units.find(([, size]) => Math.abs(ahead) >= size * 0.99) ?? [];
  const span = `${count(Math.round(Math.abs(ahead) / size))} ${unit}`;
  return h("time", { datetime: time, title: new Date(time).toString() }, !unit ? "now" : ahead > 0 ? `in ${span}` : `${span} ago`);
}

const regions = new Intl.DisplayNames("en", { type: "region" });

export const countryName = (code) => (/^[A-Z]{2}$/.test(code) && code !== "ZZ" ? regions.of(code) : "Unknown");
export const country = (code) => (code && code !== "ZZ" ? h("abbr.country", { title: countryName(code) }, code) : dash());

// bare writes a host route as its address.
export const bare = (prefix) => prefix.replace(prefix.includes(":") ? /\/128$/ : /\/32$/, "");

// isSet says whether text names a list or an autonomous system.
export const isSet = (text = "") => /^(@\S+|AS\d+)$/i.test(text);

// address links an address or prefix to the verdict on it, and a list to its members.
export function address(prefix, request = {}) {
  if (prefix.startsWith("@")) return h("a.address", { href: href("lists", { name: prefix.slice(1) }) }, prefix);
  if (isSet(prefix)) return h("span.address", prefix);
  return h("a.address", { href: href("check", { address: prefix.split("/")[0], ...request }) }, bare(prefix));
}

// system writes the autonomous system of a verdict, a record or a ranking's row.
export const system = ({ asn, as_name }) => asn > 0 && ["AS" + asn, as_name && [" ", h("bdi", as_name)]];

export const scopeName = (scope) => (scope?.app ? [scope.app, scope.route].filter(Boolean).join(" ") : "global");
export const scopeLink = (scope) => h("a.plain", { href: href("policy", { app: scope?.app, route: scope?.route }) }, scopeName(scope));

export const badge = (tone, text) => h(`span.badge.${tone}`, text);

export const actionBadge = (word) => badge(actionOf(word).tone, capital(actionOf(word).name));

// actionOptions lists the actions for a select whose values are their "name" or their "rule_type".
export const actionOptions = (key, withHints) => actions.map((a) => [a[key], capital(a.name) + (withHints && a.hint ? `: ${a.hint}` : "")]);
