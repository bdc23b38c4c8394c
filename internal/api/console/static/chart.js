// Draws traffic: stacked bars over time, and as shares of a whole.

import { fill, h, svg } from "./dom.js";
import { clock, compact, count, num } from "./format.js";

// From the bottom of a bar up. Refusals share the baseline, where they are easiest to compare.
const kinds = ["denied", "limited", "rejected", "allowed"];

export const total = (traffic) => kinds.reduce((sum, kind) => sum + num(traffic?.[kind]), 0);

// ceiling returns a round number, at least peak, whose quarters are whole.
function ceiling(peak) {
  const quarter = Math.max(1, peak / 4);
  const power = 10 ** Math.floor(Math.log10(quarter));
  return 4 * [1, 1.5, 2, 3, 4, 5, 6, 8, 10].map((m) => m * power).find((step) => step >= quarter && Number.isInteger(step));
}

// stack calls draw(kind, start, size) for each part of some traffic.
function stack(traffic, draw) {
  let end = 0;
  return kinds.map((kind) => {
    const size = num(traffic?.[kind]);
    end += size;
    return size > 0 && draw(kind, end - size, size);
  });
}

const describe = (traffic) => kinds.map((kind) => `${count(traffic?.[kind])} ${kind}`).join(", ");

export const shareBar = (traffic, most) =>
  svg("svg.share", { viewBox: `0 0 ${most} 1`, preserveAspectRatio: "none", role: "img" },
    svg("title", describe(traffic)),
    stack(traffic, (kind, x, width) => svg(`rect.${kind}`, { x, width, height: 1 })));

// trafficChart returns an element, and a function that draws a series in it.
// The pointer and the arrow keys read out one step.
export function trafficChart() {
  let series = [], step = 0, chosen = null;
  const bars = svg("g");
  const cursor = svg("rect.cursor", { width: 0, height: 100 });
  const grid = [0, 25, 50, 75, 100].map((y) => svg("line", { x1: 0, x2: 100, y1: y, y2: y }));
  const [scale, times] = [h("div.scale", { "aria-hidden": "true" }), h("div.times", { "aria-hidden": "true" })];
  const readout = h("div.readout");
  const idle = h("p.idle.muted", { hidden: true }, "No requests in this period. Traffic through the proxy or the check endpoints shows here.");
  const plot = h("div.plot", {
    tabindex: 0, role: "group", "aria-label": "Requests over time. The left and right arrow keys read each step.",
    onpointermove(event) {
      const box = plot.getBoundingClientRect();
      choose(Math.floor(((event.clientX - box.left) / box.width) * series.length));
    },
    onpointerleave: () => choose(null),
    onfocus: () => (readout.ariaLive = "polite"),
    onblur() {
      readout.ariaLive = null;
      choose(null);
    },
    onkeydown(event) {
      const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (move) choose((chosen ?? series.length) + move);
    },
  }, svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" }, grid, cursor, bars), idle);

  function choose(index) {
    chosen = index === null ? null : Math.max(0, Math.min(series.length - 1, index));
    const point = series[chosen];
    cursor.setAttribute("width", point ? 100 / series.length : 0);
    cursor.setAttribute("x", point ? (100 * chosen) / series.length : 0);
    fill(readout,
      h("span.muted", point ? clock(point.time, step < 60) : `Requests per ${step < 60 ? `${step} s` : `${step / 60} min`}`),
      kinds.toReversed().map((kind) => h("span", h(`span.dot.${kind}`), point && count(point.traffic?.[kind]) + " ", kind)));
  }

  function draw(stats) {
    [series, step] = [stats.series ?? [], num(stats.step_seconds)];
    const peak = Math.max(0, ...series.map((point) => total(point.traffic)));
    const top = ceiling(peak);
    const slot = 100 / series.length;
    idle.hidden = peak > 0;
    fill(bars, series.map((point, i) => stack(point.traffic, (kind, start, size) =>
      svg(`rect.${kind}.${i === series.length - 1 ? "partial" : ""}`, { x: (i + 0.1) * slot, width: 0.8 * slot, y: 100 - (100 * (start + size)) / top, height: (100 * size) / top }))));
    fill(scale, [4, 3, 2, 1, 0].map((i) => h("span", compact((top * i) / 4))));
    fill(times, series.length > 0 && [0, 1, 2, 3, 4].map((i) => h("span", clock(series[Math.round((i * (series.length - 1)) / 4)].time, series.length * step < 600))));
    choose(chosen);
  }

  return [h("div.chart", readout, scale, plot, times), draw];
}
