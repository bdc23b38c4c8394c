// Lists that the leader downloads, and the country table.

import { get, may, post, remove } from "../api.js";
import { h, update } from "../dom.js";
import { actionBadge, actionOptions, badge, capital, count, href, num, plural, relative, scopeLink } from "../format.js";
import { parseScope, scopeSelect } from "../scopes.js";
import { button, card, caveats, dialog, empty, fail, field, heading, input, select, table, toast } from "../ui.js";

const states = { ok: ["good", "Up to date"], stale: ["warn", "Stale"], pending: ["info", "Pending"] };
const feedPath = (feed) => "/feeds/" + encodeURIComponent(feed.name);

export default function feeds(page) {
  const [warnings, list, countries] = [h("div.status"), h("section.card"), h("div")];
  const add = () => may("admin") && button("Add feed", () => addFeed(page), { kind: "primary" });
  const status = page.watch((signal) => Promise.all([get("/feeds", {}, signal), get("/geoip", {}, signal)]), ([answer, geoip]) => {
    update(warnings, caveats(answer));
    update(list, answer.feeds?.length ? feedTable(page, answer.feeds)
      : empty("No feeds yet", "A feed keeps a published list of addresses up to date as rules. An admin can add one.", add()));
    update(countries, countryTable(geoip.info));
  }, 5000);
  return [heading("Feeds", "When a download fails, the last good list stays in force.", add()), status, warnings, list, card("Country table", countries)];
}

function feedTable(page, all) {
  const action = (text, run, feed) => button(text, () => run(page, feed), { kind: "small.quiet", label: `${text} ${feed.name}` });
  return table([
    ["Feed", (feed) => [h("strong", feed.name), h("small.muted", feed.url)], "lead.text"],
    ["State", ({ status }) => [badge(...(states[status?.state] ?? states.pending)), status?.error && h("small", capital(status.error))], "text"],
    ["Action", (feed) => (feed.countries ? "Countries" : actionBadge(feed.action))],
    ["Scope", (feed) => scopeLink(feed.scope)],
    ["Prefixes", prefixes, "number"],
    ["Updated", (feed) => relative(feed.status?.succeeded_at)],
    ["Next", (feed) => (feed.status?.next_at ? relative(feed.status.next_at) : h("span.muted", "on request"))],
    may("writer") && ["", (feed) => h("div.controls", action("Refresh", refresh, feed), may("admin") && action("Delete", deleteFeed, feed)), "actions"],
  ], all);
}

function prefixes({ name, countries, status }) {
  const unused = num(status?.left_out) + num(status?.broken);
  return [
    countries ? count(status?.prefixes) : h("a", { href: href("rules", { source: "feed:" + name }) }, count(status?.prefixes)),
    unused > 0 && h("small.muted", `${count(unused)} left out`),
  ];
}

function countryTable(info) {
  if (!info) return empty("No country table", ["Load one with ", h("code", "ipfctl geoip load FILE|URL"), " to see and filter by country."]);
  const fact = (name, value) => h("div", h("dt.muted", name), h("dd", value));
  return h("dl.facts", fact("Origin", info.origin), fact("Type", info.database_type), fact("Prefixes", count(info.prefixes)),
    fact("Built", relative(info.built_at)), fact("Loaded", relative(info.loaded_at)));
}

function report(page, { feed, pending }) {
  const { error, added, removed } = feed.status ?? {};
  if (pending) toast(`${feed.name} is still downloading`);
  else if (error) toast(`${feed.name} could not be updated`, { notes: [error] });
  else toast(`${feed.name}: ${count(added)} added, ${count(removed)} removed`);
  page.refresh();
}

function refresh(page, feed) {
  toast(`Downloading ${feed.name}…`);
  post(feedPath(feed) + "/refresh").then((answer) => report(page, answer), fail);
}

function addFeed(page) {
  dialog({
    title: "Add a feed",
    verb: "Add feed",
    body: [
      field("Name", input("name", { required: true, placeholder: "scanners" })),
      field("URL", input("url", { required: true, type: "url", placeholder: "https://lists.example.com/scanners.txt" })),
      h("div.pair", field("Action", select("action", actionOptions("name"))), field("Scope", scopeSelect())),
      field("Download every", input("every", { placeholder: "1h" })),
      field("Header to send", input("auth_header", { type: "password" }), "Optional, as Name: value. It is never shown again."),
    ],
    submit: async (feed) => report(page, await post("/feeds", { ...feed, scope: parseScope(feed.scope) })),
  });
}

function deleteFeed(page, feed) {
  dialog({
    title: `Delete feed ${feed.name}?`,
    verb: "Delete",
    danger: true,
    body: h("p", feed.countries ? "The country table will no longer be updated." : `This also deletes ${plural(feed.status?.prefixes, "rule")}.`),
    async submit() {
      await remove(feedPath(feed));
      toast(`Deleted feed ${feed.name}`);
      page.refresh();
    },
  });
}
