// The frame around the pages: navigation, the session, and keys that work everywhere.

import { get, may, resume, session, signOut } from "./api.js";
import { fill, h, update } from "./dom.js";
import { href } from "./format.js";
import { Page } from "./page.js";
import apps from "./pages/apps.js";
import audit from "./pages/audit.js";
import certificates from "./pages/certificates.js";
import check from "./pages/check.js";
import cluster, { health } from "./pages/cluster.js";
import feeds from "./pages/feeds.js";
import geoip from "./pages/geoip.js";
import importList from "./pages/import.js";
import lists from "./pages/lists.js";
import overview from "./pages/overview.js";
import policy from "./pages/policy.js";
import rules from "./pages/rules.js";
import signInForm from "./pages/signin.js";
import tokens from "./pages/tokens.js";
import undo from "./pages/undo.js";
import webhooks from "./pages/webhooks.js";
import { button, empty, fail, notice } from "./ui.js";

// A page may need a role. One that is under another has no place of its own in the menu.
const pages = new Map([
  ["overview", { title: "Overview", build: overview }],
  ["rules", { title: "Rules", build: rules }],
  ["import", { title: "Import", build: importList, role: "writer", under: "rules" }],
  ["check", { title: "Why", build: check }],
  ["apps", { title: "Applications", build: apps }],
  ["certificates", { title: "Certificates", build: certificates }],
  ["policy", { title: "Policy", build: policy }],
  ["lists", { title: "Lists", build: lists }],
  ["feeds", { title: "Feeds", build: feeds }],
  ["geoip", { title: "GeoIP", build: geoip }],
  ["webhooks", { title: "Webhooks", build: webhooks }],
  ["audit", { title: "Audit", build: audit }],
  ["undo", { title: "Undo", build: undo }],
  ["cluster", { title: "Cluster", build: cluster }],
  ["tokens", { title: "Tokens", build: tokens, role: "admin" }],
]);
const missing = { title: "Not found", build: () => empty("There is no such page", "Choose one from the menu.") };

const app = document.getElementById("app");
let frame, page;

function route() {
  if (!frame) return;
  const [, path, search] = location.hash.match(/^#?\/?([^?]*)(.*)$/s);
  const name = path || "overview";
  const { title, build, role = "reader", under = name } = pages.get(name) ?? missing;
  closeDialogs();
  showMenu(false);
  page?.leave();
  page = new Page(name, Object.fromEntries(new URLSearchParams(search)), frame.root);
  document.title = `${title} · ipf`;
  for (const link of app.querySelectorAll(".menu a")) link.ariaCurrent = link.hash === href(under) ? "page" : null;
  page.root.replaceChildren();
  fill(page.root, may(role) ? build(page) : empty(`This page needs the ${role} role`, `Token ${session.name} has the ${session.role} role.`));
  (page.root.querySelector("[data-focus]") ?? page.root).focus({ preventScroll: true });
  scrollTo(0, 0);
}

function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
}

// On a narrow screen the menu is behind a button.
function showMenu(open) {
  app.querySelector(".opener").ariaExpanded = open;
}

function showConsole() {
  const listed = [...pages].filter(([, { role = "reader", under }]) => may(role) && !under);
  const main = h("main", { tabindex: -1 });
  const state = h("a.state", { href: href("cluster") });
  const banner = h("div.banner");
  frame = new Page("", {}, main);
  frame.watch((signal) => get("/cluster", {}, signal).catch((error) => ({ error })), (status) => {
    const { tone, summary, warning } = health(status);
    update(state, h(`span.dot.${tone}`), summary);
    update(banner, warning && notice(tone, warning));
  }, 5000);
  fill(app,
    button("Skip to content", () => main.focus(), { kind: "skip" }),
    h("header.top",
      h("a.brand", { href: href("overview") }, h("img", { src: "icon.svg", alt: "" }), "ipf"),
      state,
      button("Menu", (event) => showMenu(event.target.ariaExpanded !== "true"), { kind: "opener" }),
      h("nav.menu", { "aria-label": "Main", onclick: () => showMenu(false) }, listed.map(([name, { title }]) => h("a", { href: href(name) }, title))),
      h("div.account", h("span.muted.who", { title: "Token and role" }, session.name, session.name !== session.role && ` (${session.role})`),
        button("Theme", switchTheme, { kind: "small.quiet", label: "Switch between the light and dark theme" }),
        button("Sign out", () => signOut().catch(fail).then(() => showSignIn()), { kind: "small.quiet" }))),
    h("div.content", banner, main));
  route();
}

// The address is left alone, so signing in leads back to the same page.
function showSignIn(message) {
  frame?.leave();
  page?.leave();
  frame = page = null;
  closeDialogs();
  document.getElementById("toasts").replaceChildren();
  document.title = "Sign in · ipf";
  fill(app, signInForm(message, showConsole));
  app.querySelector("input").focus();
}

// The theme follows the system unless the other one is chosen.
function switchTheme() {
  if (localStorage.getItem("ipf-theme")) localStorage.removeItem("ipf-theme");
  else localStorage.setItem("ipf-theme", matchMedia("(prefers-color-scheme: dark)").matches ? "light" : "dark");
  applyTheme();
}

function applyTheme() {
  document.documentElement.style.colorScheme = localStorage.getItem("ipf-theme") ?? "";
}

function onKey(event) {
  if (!page || event.altKey || event.target.matches("input:not([type=checkbox]), select, textarea") || document.querySelector("dialog")) return;
  const held = event.ctrlKey || event.metaKey;
  if (event.key === "z" && held) {
    [...document.querySelectorAll(".toast .undo")].at(-1)?.click();
  } else if (event.key === "/" && !held) {
    event.preventDefault();
    if (!app.querySelector("[data-search]")) {
      history.pushState(null, "", href("rules"));
      route();
    }
    const search = app.querySelector("[data-search]");
    search.focus();
    search.select();
  }
}

applyTheme();
addEventListener("hashchange", route);
addEventListener("keydown", onKey);
session.onExpired = () => showSignIn("Your session has ended. Sign in to carry on where you were.");
resume().then(
  (signedIn) => (signedIn ? showConsole() : showSignIn()),
  (error) => showSignIn(error.status === 401 ? "" : error.message),
);
