// Changes and refused requests, from all nodes.

import { get } from "../api.js";
import { fill, h } from "../dom.js";
import { address, badge, capital, count, country, dash, href, scopeName, system, timestamp } from "../format.js";
import { brief, button, caveats, empty, field, filters, heading, input, pager, pageSize, pastTheEnd, select, skipped, table } from "../ui.js";

const refusals = {
  ip_blocked: ["bad", "Denied"],
  rate_limited: ["warn", "Rate limited"],
  auth_failed: ["warn", "Bad credentials"],
  bad_request: ["warn", "Bad request"],
  unavailable: ["warn", "Unavailable"],
  would_block: ["neutral", "Would deny"],
  would_limit: ["neutral", "Would limit"],
  would_ban: ["neutral", "Would ban"],
  offence: ["warn", "Offence"],
};
const events = [["", "Everything"], ["change", "Changes"], ["security", "All refusals"], ...Object.entries(refusals).map(([name, [, text]]) => [name, text])];
const periods = [["", "Any time"], ["15", "Last 15 minutes"], ["60", "Last hour"], ["1440", "Last 24 hours"], ["10080", "Last 7 days"]];

const maxSkip = 10_000; // the API's limit

const isChange = (record) => record.event_type === "change";

const columns = [
  ["Event", (r) => [badge(...(refusals[r.event_action] ?? ["info", capital(r.event_action.replaceAll("_", " "))])),
    r.count > 1 && h("span.muted", { title: r.first_time && `Since ${r.first_time}` }, ` × ${count(r.count)}`)]],
  ["Time", (r) => [timestamp(r.time), r.node && h("small.muted.clip", { title: "Node " + r.node }, r.node)], "end"],
  ["Who", (r) => (isChange(r) ? r.author || h("span.muted", "the cluster")
    : r.client ? [address(r.client, { host: r.host, path: r.path, app: r.app }), r.country && r.country !== "ZZ" && [" ", country(r.country)],
      r.asn > 0 && h("small.muted.clip", system(r))] : dash()), "who"],
  ["Scope", (r) => (r.scope ? scopeName(r.scope) : dash()), "scope"],
  ["Request", (r) => (r.host || r.path ? h("code", brief(r.host + r.path)) : dash()), "text"],
  ["Detail", (r) => [r.reason || r.cause ? brief(r.reason || r.cause) : dash(),
    r.rule_prefix && h("small.muted", "Rule ", h("a.plain", { href: href("rules", { q: r.rule_prefix }) }, r.rule_prefix))], "text"],
];

export default function audit(page) {
  const { params } = page;
  const [warnings, list] = [h("div.status"), h("section.card.terse")];
  let until; // just after the first page's newest record, so that new ones do not shift the later pages
  const status = page.watch((signal) => get("/audit", {
    [["change", "security"].includes(params.event) ? "event_type" : "event_action"]: params.event,
    prefix: params.prefix, app: params.app,
    since: params.minutes > 0 && new Date(Date.now() - params.minutes * 60_000).toISOString(),
    until: skipped(page) > 0 && until, skip: skipped(page), limit: pageSize,
  }, signal), (answer) => {
    const { items = [], total = 0 } = answer;
    if (pastTheEnd(page, total)) return;
    if (skipped(page) === 0 && items.length) until = new Date(Date.parse(items[0].time) + 1).toISOString();
    fill(warnings, caveats(answer));
    if (items.length) fill(list, table(columns, items), pager(page, total, maxSkip));
    else if (params.event || params.prefix || params.app || params.minutes) fill(list, empty("No record matches", h("a", { href: href("audit") }, "Clear the filters")));
    else fill(list, empty("Nothing has happened yet", "Every change and every refused request is recorded here."));
  });
  return [
    heading("Audit", "Changes and refusals on all nodes, newest first. Like refusals are folded into a count.", button("Refresh", () => page.set({ skip: 0 }, { replace: true }))),
    filters(page,
      field(["Address or prefix ", h("kbd", { "aria-hidden": "true" }, "/")], input("prefix", { type: "search", value: params.prefix, placeholder: "203.0.113.0/24", "data-search": true })),
      field("Event", select("event", events, params.event)),
      field("Application", input("app", { value: params.app, placeholder: "Any" })),
      field("Time", select("minutes", periods, params.minutes))),
    status, warnings, list,
  ];
}
