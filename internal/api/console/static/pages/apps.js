// Applications and their routes.

import { allApps, may, patch, post, query, remove } from "../api.js";
import { fill, h } from "../dom.js";
import { badge, capital, href, plural, scopeName } from "../format.js";
import { scopeKey } from "../scopes.js";
import { button, caveats, checkbox, dialog, empty, field, filters, heading, input, notes, pager, pageSize, pastTheEnd, skipped, table, toast } from "../ui.js";

// How to show who gets into a scope.
const access = {
  open: ["neutral", "Open"],
  allowlist: ["info", "Allowlist"],
  countries: ["info", "Some countries"],
  password: ["info", "Password"],
};

const appPath = (name) => "/apps/" + encodeURIComponent(name);
const routePath = ({ app, route }) => `${appPath(app)}/routes${query({ pattern: route })}`;

export default function apps(page) {
  const list = h("div.stack");
  const add = () => may("writer") && button("Add application", () => editApp(page), { kind: "primary" });
  const status = page.watch(allApps, (answer) => {
    const wanted = (page.params.q ?? "").toLowerCase();
    const found = answer.apps.filter((app) => [app.name, ...(app.hosts ?? [])].some((text) => text.includes(wanted)));
    if (pastTheEnd(page, found.length)) return;
    fill(list, caveats(answer),
      found.slice(skipped(page), skipped(page) + pageSize).map((app) => appCard(page, app)),
      found.length > pageSize && pager(page, found.length),
      found.length === 0 && h("section.card", wanted
        ? empty("No application matches", "The search looks in names and hosts.")
        : empty("No applications yet", "An application gives some hosts their own rules, policy and upstream. Until then only the global scope applies.", add())));
  });
  return [
    heading("Applications", "A request passes the global scope, then its application, then its route.", add()),
    filters(page, field("Search", input("q", { type: "search", value: page.params.q, placeholder: "Name or host", "data-search": true }))),
    status, list,
  ];
}

function appCard(page, app) {
  const writer = may("writer");
  const rows = [{ ...app, scope: { app: app.name } }, ...(app.routes ?? []).map((r) => ({ ...r, scope: { app: app.name, route: r.pattern } }))];
  const action = (text, run, scope) => button(text, run, { kind: "small.quiet", label: `${text} ${scopeName(scope)}` });
  return h("section.card.app",
    h("header", h("div.links", h("h2", app.name), (app.hosts ?? []).map((host) => h("code.chip", host + (app.path_prefix ?? "")))),
      writer && button("Add route", () => editRoute(page, { app: app.name }), { kind: "small", label: `Add route to ${app.name}` })),
    table([
      ["Scope", (row) => (row.pattern ? h("code", row.pattern) : "Whole application"), "lead"],
      ["Policy", (row) => h("a.plain", { href: href("policy", row.scope) }, badge(...access[row.access]), " ",
        capital(row.policy_summary) || h("span.muted", row.pattern ? "As the application" : "Only deny rules refuse")), "text.policy"],
      ["Upstream", (row) => (row.upstream ? upstreamCell(row) : h("span.muted", row.pattern ? "The application's" : "The node's")), "upstream"],
      ["Rules", (row) => h("a", { href: href("rules", { scope: scopeKey(row.scope) }) }, plural(row.rule_count, "rule"))],
      writer && ["", ({ scope, upstream, pattern }) => h("div.controls",
        action("Policy", () => (location.hash = href("policy", scope)), scope),
        action("Edit", () => (pattern ? editRoute(page, scope, upstream) : editApp(page, app)), scope),
        action("Delete", () => deleteScope(page, scope), scope)), "actions"],
    ], rows),
    h("div.status.inset", notes(app.routes?.flatMap((route) => route.notes ?? []))));
}

function upstreamCell({ upstream, upstream_settings: settings = {} }) {
  return h("div", h("code", upstream), " ",
    settings["upstream-verify"] === "off" && badge("warn", "Not verified"), settings["upstream-ca"] && badge("neutral", "Own CA"));
}

const upstreamField = (value, hint) => field("Upstream", input("upstream", { value, placeholder: "http://127.0.0.1:8080" }),
  `${hint} For gRPC, start it with h2c://. Its CA and upgrades are under Policy.`);

function editApp(page, app) {
  dialog({
    title: app ? `Edit ${app.name}` : "Add an application",
    verb: app ? "Save" : "Add application",
    body: [
      !app && field("Name", input("name", { required: true, placeholder: "shop" })),
      field("Hosts", input("hosts", { required: true, value: app?.hosts?.join(", "), placeholder: "shop.example.com, *.shop.example.com" }),
        app && "A host that you take out loses this application's rules and policy."),
      field("Path prefix", input("path_prefix", { value: app?.path_prefix }), "If set, only this path and those below it."),
      upstreamField(app?.upstream, "If empty, the node's own upstream serves it."),
    ],
    async submit(entered) {
      const body = { ...entered, hosts: entered.hosts.split(/[\s,]+/).filter(Boolean) };
      const answer = await (app ? patch(appPath(app.name), body) : post("/apps", body));
      toast(`Saved application ${app?.name ?? entered.name}`, { notes: answer.notes });
      page.refresh();
    },
  });
}

function editRoute(page, scope, upstream) {
  dialog({
    title: scope.route ? `Edit ${scopeName(scope)}` : `Add a route to ${scope.app}`,
    verb: scope.route ? "Save" : "Add route",
    body: [
      !scope.route && field("Path pattern", input("pattern", { required: true, placeholder: "/admin/*" }), "/login covers that path; /admin/* covers /admin and all below it; /admin* covers every path that starts so."),
      upstreamField(upstream, "If empty, the application's upstream serves it."),
    ],
    async submit(entered) {
      const answer = await (scope.route ? patch : post)(routePath(scope), entered);
      toast(`Saved route ${scope.route ?? entered.pattern}`, { notes: answer.notes });
      page.refresh();
    },
  });
}

function deleteScope(page, scope) {
  dialog({
    title: `Delete ${scopeName(scope)}?`,
    verb: "Delete",
    danger: true,
    body: [
      h("p", scope.route
        ? "Its policy and rules go with it. Requests for its paths may then get in where they were refused."
        : "Its routes, policies and rules go with it. Its hosts lose their upstream, and whatever protection it gave."),
      checkbox("keep", "Keep the rules, listed but not enforced"),
    ],
    async submit({ keep }) {
      const path = appPath(scope.app) + (scope.route ? "/routes" : "");
      await remove(path + query({ pattern: scope.route, keep_rules: Boolean(keep) }));
      toast(`Deleted ${scopeName(scope)}`);
      page.refresh();
    },
  });
}
