// Lists that the leader downloads, and the tables of countries and ASNs.

import { get, may, patch, post, remove } from "../api.js";
import { h, update } from "../dom.js";
import { actionBadge, actionOptions, address, badge, capital, count, href, num, plural, relative, scopeLink } from "../format.js";
import { parseScope, scopeKey, scopeSelect } from "../scopes.js";
import { button, card, caveats, dialog, empty, fail, field, heading, input, select, table, toast } from "../ui.js";

const states = { ok: ["good", "Up to date"], stale: ["warn", "Stale"], pending: ["info", "Pending"] };
const feedPath = (feed) => "/feeds/" + encodeURIComponent(feed.name);

export default function feeds(page) {
  const [warnings, list, countries, asns] = [h("div.status"), h("section.card"), h("div"), h("div")];
  const add = () => may("admin") && button("Add feed", () => editFeed(page), { kind: "primary" });
  const status = page.watch((signal) => Promise.all(["/feeds", "/geoip", "/asn"].map((path) => get(path, {}, signal))), ([answer, geoip, asn]) => {
    update(warnings, caveats(answer));
    update(list, answer.feeds?.length ? feedTable(page, answer.feeds)
      : empty("No feeds yet", "A feed keeps a published list of addresses up to date as rules. An admin can add one.", add()));
    update(countries, labelTable(geoip, "country", "geoip"));
    update(asns, labelTable(asn, "ASN", "asn"));
  }, 5000);
  return [heading("Feeds", "When a download fails, the last good list stays in force.", add()), status, warnings, list,
    card("Country table", countries), card("ASN table", asns)];
}

function feedTable(page, all) {
  const action = (text, run, feed) => button(text, () => run(page, feed), { kind: "small.quiet", label: `${text} ${feed.name}` });
  return table([
    ["Feed", (feed) => [h("strong", feed.name), h("small.muted", feed.url)], "lead.text"],
    ["State", ({ status }) => [badge(...(states[status?.state] ?? states.pending)),
      [status?.error, ...(status?.notes ?? [])].map((text) => text && h("small", capital(text)))], "text"],
    ["Action", (feed) => (feed.list ? "Fills a list" : actionBadge(feed.action))],
    ["Scope", (feed) => (feed.list ? address("@" + feed.list) : scopeLink(feed.scope))],
    ["Prefixes", prefixes, "number"],
    ["Updated", (feed) => relative(feed.status?.succeeded_at)],
    ["Next", (feed) => (feed.status?.next_at ? relative(feed.status.next_at) : h("span.muted", "on request"))],
    may("writer") && ["", (feed) => h("div.controls", action("Refresh", refresh, feed),
      may("admin") && [action("Edit", editFeed, feed), action("Delete", deleteFeed, feed)]), "actions"],
  ], all);
}

function prefixes({ name, list, status }) {
  const unused = num(status?.left_out) + num(status?.broken);
  return [
    h("a", { href: list ? href("lists", { name: list }) : href("rules", { source: "feed:" + name }) }, count(status?.prefixes)),
    unused > 0 && h("small.muted", `${count(unused)} left out`),
  ];
}

function labelTable({ info, feed }, label, command) {
  if (!info) return empty(`No ${label} table`, ["Load one with ", h("code", `ipfctl ${command} load FILE|URL`), ` to see and filter by ${label}.`]);
  const fact = (name, value) => h("div", h("dt.muted", name), h("dd", value));
  return h("dl.facts", fact("Origin", info.origin), fact("Type", info.database_type), fact("Prefixes", count(info.prefixes)),
    fact("Built", relative(info.built_at)), fact("Loaded", relative(info.loaded_at)),
    feed?.status?.error && fact(badge(...states.stale), capital(feed.status.error)));
}

function report(page, { feed, pending, notes: advice = [] }) {
  const { error, added, removed, notes } = feed.status ?? {};
  if (pending) toast(`${feed.name} is still downloading`);
  else if (error) toast(`${feed.name} could not be updated`, { notes: [error] });
  else toast(`${feed.name}: ${count(added)} added, ${count(removed)} removed`, { notes: [...advice, ...(notes ?? [])] });
  page.refresh();
}

function refresh(page, feed) {
  toast(`Downloading ${feed.name}…`);
  post(feedPath(feed) + "/refresh").then((answer) => report(page, answer), fail);
}

// catalogSelect fills in the form from a well-known feed.
function catalogSelect() {
  const [element, terms] = [select("", [["", "None: I have a URL"]]), h("span")];
  get("/feed-catalog").then(({ feeds }) => {
    element.append(...feeds.map((feed) => h("option", { value: feed.name }, `${feed.name}: ${feed.description}`)));
    element.addEventListener("change", () => {
      const feed = feeds.find(({ name }) => name === element.value);
      const form = element.form.elements;
      form.name.value = form.url.value = element.value;
      form.every.value = feed?.every ?? "";
      form.list.value = feed && !feed.action ? feed.name : ""; // so that nobody denies a CDN by default
      terms.textContent = feed ? `Terms: ${feed.terms}` : "";
    });
  }, () => element.append(h("option", { disabled: true }, "The catalog could not be loaded")));
  return field("From the catalog", element, terms);
}

// editFeed adds a feed or, given one, sends the fields that have changed. Its URL is
// shown without secrets, and so must not be sent back as it is.
function editFeed(page, feed) {
  const was = {
    url: feed?.catalog || feed?.url || "", action: feed?.action ?? "deny", scope: scopeKey(feed?.scope), list: feed?.list ?? "",
    every: feed?.every ?? "", select: feed?.select?.join(", ") ?? "", auth_header: "",
  };
  dialog({
    title: feed ? `Edit feed ${feed.name}` : "Add a feed",
    verb: feed ? "Save" : "Add feed",
    body: [
      !feed && [catalogSelect(), field("Name", input("name", { required: true, placeholder: "scanners" }))],
      field("URL", input("url", { required: true, value: was.url, placeholder: "https://lists.example.com/scanners.txt" })),
      h("div.pair", field("Action", select("action", actionOptions("name"), was.action)), field("Scope", scopeSelect(was.scope))),
      field("Or fill the list", input("list", { value: was.list }), "The feed then makes no rules; add one for the list."),
      h("div.pair", field("Download every", input("every", { value: was.every, placeholder: "1h" })),
        field("Only records with", input("select", { value: was.select, placeholder: "service=CLOUDFRONT" }))),
      field("Header to send", input("auth_header", { type: "password" }), "Optional, as Name: value. It is never shown again."),
    ],
    async submit(entered) {
      const body = Object.fromEntries(Object.entries(entered).filter(([name, value]) => !feed || value !== was[name]));
      if (body.list === "") body.action = entered.action;
      if (body.scope) body.scope = parseScope(body.scope);
      if ("select" in body) body.select = body.select.split(/\s*,\s*/).filter(Boolean);
      if (Object.keys(body).length > 0) report(page, await (feed ? patch(feedPath(feed), body) : post("/feeds", body)));
    },
  });
}

function deleteFeed(page, feed) {
  dialog({
    title: `Delete feed ${feed.name}?`,
    verb: "Delete",
    danger: true,
    body: h("p", `This also deletes ${plural(feed.status?.prefixes, feed.list ? "member" : "rule")}.`),
    async submit() {
      const { notes } = await remove(feedPath(feed));
      toast(`Deleted feed ${feed.name}`, { notes });
      page.refresh();
    },
  });
}
