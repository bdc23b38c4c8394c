// What is happening now: traffic, who is refused and by what, and the cluster's health.

import { get, may } from "../api.js";
import { shareBar, total, trafficChart } from "../chart.js";
import { h, update } from "../dom.js";
import { actionBadge, address, bare, capital, count, country, countryName, href, num, plural, system } from "../format.js";
import { quickButtons } from "../rule-actions.js";
import { button, card, caveats, empty, heading, table } from "../ui.js";
import { health, memberState } from "./cluster.js";

const windows = ["5m", "15m", "1h", "6h", "24h"];
const top = 8;

export default function overview(page) {
  const period = () => page.params.window || "15m";
  const [chart, draw] = trafficChart();
  const [warnings, tiles, picker] = [h("div.status"), h("div.tiles"), h("div.segments", { role: "group", "aria-label": "Period" })];
  const [clients, rules, countries, apps, nodes] = [1, 2, 3, 4, 5].map(() => h("div.brief"));
  const systems = h("div.status");
  const held = h("span.muted.small");
  let shownPeriod;

  const status = page.watch((signal) => {
    update(picker, windows.map((name) => Object.assign(button(name, () => page.set({ window: name })), { ariaPressed: name === period() })));
    return get("/stats", { window: period(), top }, signal);
  }, (stats) => {
    update(warnings, caveats(stats));
    update(tiles, totals(stats.total));
    draw(stats);
    // A row must not move while someone is aiming at its button.
    const hold = shownPeriod === period() && clients.querySelector("table") && matchMedia("(hover)").matches && clients.matches(":hover");
    shownPeriod = period();
    update(held, hold && "Held still under the pointer");
    if (!hold) update(clients, topClients(page, stats.clients ?? []));
    update(rules, topRules(stats.rules ?? []));
    update(systems, stats.asns?.length > 0 && card("Top refused networks", table([
      ["Autonomous system", system, "text"], ["Refused", (s) => count(s.refused), "number"],
    ], stats.asns)));
    update(countries, shares(stats.countries, countryName,
      empty("No countries yet", ["They appear with traffic, once there is a ", h("a", { href: href("feeds") }, "country table"), "."])));
    update(apps, shares(stats.apps, (name) => (name ? h("a.plain", { href: href("audit", { app: name }) }, name) : "No application"),
      empty("No traffic yet", "Requests are counted by the application that they were for.")));
  }, 2000);
  const nodesStatus = page.watch((signal) => get("/cluster", {}, signal), (cluster) => update(nodes, members(cluster)), 5000);

  return [
    heading("Overview", "All nodes, live.", picker), status, warnings, tiles,
    h("section.card", { "aria-label": "Traffic" }, chart),
    h("div.columns", card("Top refused clients", clients, held), card("Top refusing rules", rules)), systems,
    h("div.columns.three", card("Countries", countries), card("Applications", apps),
      card("Cluster", [nodesStatus, nodes], h("a.small", { href: href("cluster") }, "Details"))),
  ];
}

function totals(traffic) {
  const all = total(traffic);
  const tile = (label, value, note) => h("div.card.tile", h("span.muted", label), h("strong", count(value)), h("span.muted.small", note));
  const share = (kind) => (all ? `${((100 * num(traffic[kind])) / all).toFixed(1)}% of requests` : "None");
  return [
    tile("Requests", all, num(traffic?.rejected) ? `${count(traffic.rejected)} rejected as bad or unauthorised` : "In this period"),
    ["allowed", "denied", "limited"].map((kind) => tile([h(`span.dot.${kind}`), capital(kind)], traffic?.[kind], share(kind))),
  ];
}

function topClients(page, clients) {
  if (!clients.length) return empty("Nobody was refused", "Clients that get a 403 or a 429 are ranked here.");
  return table([
    ["Client", (c) => address(c.client)],
    ["Country", (c) => country(c.country), "minor"],
    ["Refused", (c) => h("a.plain", { href: href("audit", { prefix: c.client }), title: "Show in the audit" }, count(c.refused)), "number"],
    may("writer") && ["", (c) => quickButtons(page, c.client), "actions"],
  ], clients);
}

function topRules(rules) {
  if (!rules.length) return empty("No rule refused anyone", h("a", { href: href("rules") }, "See the rules"));
  return table([
    ["Rule", ({ id, rule }) => (rule ? h("a.address", { href: href("rules", { q: rule.prefix }) }, bare(rule.prefix)) : h("span.muted", `Rule ${id}, now gone`))],
    ["Reason", ({ rule }) => rule && h("span.clip", { title: rule.reason }, rule.reason || [actionBadge(rule.action), " ", rule.source]), "minor.rest"],
    ["Refused", (r) => count(r.refused), "number"],
  ], rules);
}

function shares(groups, label, nothing) {
  if (!groups?.length) return nothing;
  const most = Math.max(1, ...groups.map((group) => total(group.traffic)));
  return h("ul.shares", groups.slice(0, top).map(({ name, traffic }) =>
    h("li", h("span.clip", label(name)), shareBar(traffic, most), h("span.number", count(total(traffic))))));
}

function members(cluster) {
  return [
    h("ul.members", (cluster.members ?? []).map((m) => h("li", h("span.clip", m.name || m.id), h("span.muted", m.role), memberState(m)))),
    h("p.muted.small.foot", `${health(cluster).summary} · ${plural(cluster.rule_count, "rule")}`),
  ];
}
