// Draws each [data-chart] element with uPlot. charts.py describes the values. Text is only ever set as textContent.
const INK = "#1d2433", BLUE = "#3459c9", GREY = "#66708a", FAINT = "#e3e7f0", RED = "#d1342f", SAND = "#fcf0d6";
const PALETTE = ["#e08a00", "#1e9e78", "#b04fb5", "#2aa3d6", "#d1342f", "#8a6d3b", "#7fae1b", "#e86fa5", "#55607a"];
const FONT = "11px system-ui, sans-serif";
const NARROW = 500; // pixels
const isBar = line => line.style === "bar" || line.style === "base";

function look(line, colour) {
  // A value between two gaps has no line, so it gets a dot.
  const lone = line.values.flatMap((value, i, all) => value !== null && (all[i - 1] ?? all[i + 1] ?? null) === null ? [i] : []);
  const thin = (stroke, width) => ({ stroke, width, points: { show: false, filter: () => lone, size: 5, fill: stroke } });
  const bar = fill => ({ fill, stroke: fill, width: 0, paths: uPlot.paths.bars({ size: [0.7, 60] }), points: { show: false } });
  return {
    actual: () => thin(INK, 1.3),
    result: () => thin(BLUE, 2.2),
    dashed: () => ({ ...thin(GREY, 1.3), dash: [5, 4] }),
    other: () => thin(colour(), 1.4),
    stepped: () => ({ ...thin(PALETTE[1], 1.5), paths: uPlot.paths.stepped({ align: 1 }) }),
    mark: () => ({ stroke: RED, paths: () => null, points: { show: true, size: 9, width: 2, fill: "#fff0" } }),
    base: () => bar("#ccd3e3"),
    bar: () => bar(colour()),
  }[line.style]();
}

// Each bar reaches from zero to its top in the stack, so the outer ones are drawn first.
function stack(bars) {
  const tops = { true: [], false: [] };
  return bars.map(bar => ({
    ...bar,
    drawn: bar.values.map((value, i) => value ? (tops[value > 0][i] = (tops[value > 0][i] ?? 0) + value) : null),
  })).reverse();
}

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function swatch(colour, shape) {
  const made = element("i", `swatch ${shape}`);
  made.style.color = colour;
  return made;
}

function drawChart(box) {
  const chart = JSON.parse(box.dataset.chart), last = chart.labels.length - 1;
  const number = (value, digits) => value.toLocaleString("en", chart.in_percent
    ? { style: "percent", maximumFractionDigits: 1 }
    : digits ?? (Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 }));
  const tick = value => number(value, { notation: Math.abs(value) >= 1e5 ? "compact" : "standard", maximumSignificantDigits: 7 });
  let used = 0;
  const lines = chart.lines.map(line => ({ ...line, look: look(line, () => PALETTE[used++ % PALETTE.length]) }));
  const edge = values => ({ values, look: { stroke: "#0000", points: { show: false } } });
  const edges = chart.bands.flatMap(band => [edge(band.upper), edge(band.lower)]);
  const drawn = [...edges, ...stack(lines.filter(isBar)), ...lines.filter(line => !isBar(line))];
  const margin = lines.some(isBar) || last === 0 ? 0.5 : 0;
  const keys = [
    ...lines.map(line => ({ ...line, colour: line.look.stroke, columns: [line.values] })),
    ...chart.bands.map(band => ({ ...band, colour: `${BLUE}44`, style: "bar", columns: [band.lower, band.upper] })),
  ];

  const tip = element("div", "tip");
  function showTip({ cursor: { idx, left }, over }) {
    tip.hidden = idx === null || idx === undefined;
    if (tip.hidden) return;
    const rows = keys.filter(key => key.columns[0][idx] !== null && key.style !== "mark").map(key => element(
      "div", "", swatch(key.colour, key.style), element("span", "", key.name),
      element("b", "", key.columns.map(values => number(values[idx])).join(" to ")),
    ));
    tip.replaceChildren(element("b", "", chart.labels[idx]), ...rows, element("p", "", chart.remarks[idx] ?? ""));
    const beside = left > over.clientWidth / 2 ? left - tip.offsetWidth - 12 : left + 12;
    tip.style.left = `${Math.max(-40, Math.min(beside, over.clientWidth - tip.offsetWidth))}px`;
  }

  function shade(plot) {
    const { ctx, bbox } = plot, x = place => Math.max(bbox.left, Math.min(plot.valToPos(place, "x", true), bbox.left + bbox.width));
    const stripe = (from, to, colour) => {
      ctx.fillStyle = colour;
      ctx.fillRect(x(from), bbox.top, x(to) - x(from), bbox.height);
    };
    ctx.save();
    if (chart.origin !== null) stripe(chart.origin + 0.5, last + 1, "#f4f6fa");
    for (const place of chart.shaded) stripe(place - 0.5, place + 0.5, SAND);
    ctx.restore();
  }

  const axis = { font: FONT, stroke: GREY, ticks: { show: false }, grid: { stroke: FAINT, width: 1 } };
  const twoLines = chart.labels[0].includes(":");
  const size = () => ({ width: box.clientWidth, height: parseInt(getComputedStyle(box).getPropertyValue("--height")) });
  const plot = new uPlot({
    ...size(),
    padding: [8, 36, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: { show: false } },
    scales: {
      x: { time: false, range: (_, from, to) => [from - margin, to + margin] },
      y: { range: (_, low, high) => uPlot.rangeNum(chart.from_zero ? Math.min(low, 0) : low ?? 0, high ?? 1, 0.1, true) },
    },
    axes: [
      {
        ...axis, grid: { show: false }, ticks: { stroke: FAINT, size: 4 }, size: twoLines ? 38 : 26, space: 105,
        incrs: twoLines ? [1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 672, 1344, 2688] : [1, 2, 3, 4, 7, 14, 28, 56, 91, 182, 364, 728, 1456],
        values: (_, places) => places.map(place => (chart.labels[place] ?? "").replace(/^\w{3} (?=\d{4}-)/, "").replace(/ (?=\d\d:)/, "\n")),
      },
      { ...axis, space: 32, values: (_, values) => values.map(tick), size: (_, texts) => 18 + 7 * Math.max(4, ...(texts ?? []).map(text => text.length)) },
    ],
    series: [{}, ...drawn.map(line => line.look)],
    bands: chart.bands.map((_, i) => ({ series: [2 * i + 1, 2 * i + 2], fill: `${BLUE}2b` })),
    hooks: { setCursor: [showTip], drawClear: [shade] },
  }, [chart.labels.map((_, place) => place), ...drawn.map(line => line.drawn ?? line.values)], box);

  tip.hidden = true;
  plot.over.append(tip);
  // uPlot follows only a mouse.
  for (const type of ["pointerdown", "pointermove"]) plot.over.addEventListener(type, ({ pointerType, offsetX }) => {
    if (pointerType !== "mouse") plot.setCursor({ left: Math.max(0, Math.min(offsetX, plot.over.clientWidth)), top: 0 });
  });
  // Taps on two neighbouring steps are no double-click, which would zoom out.
  plot.over.addEventListener("touchend", event => event.cancelable && event.preventDefault());
  const legend = element("div", "legend"), zoom = element("button", "");
  if (keys.length > 1) legend.append(...keys.map(key => element("span", "", swatch(key.colour, key.style), key.name)));
  if (keys.length > 1 && chart.shaded.length) legend.append(element("span", "", swatch(SAND, "bar"), "Public holiday"));
  if (chart.first_shown) {
    const isZoomed = () => plot.scales.x.min > 0;
    // On a phone the forecast gets two thirds of the width, so that a finger can pick its steps.
    // A series that has ended would then show nothing of its past.
    const near = Math.max(0, chart.origin - Math.max(7, Math.ceil((last - chart.origin) / 2)));
    const goesOn = lines.some(line => line.values.slice(near, chart.origin + 1).some(value => value !== null));
    const isNarrow = box.clientWidth < NARROW && chart.origin !== null && goesOn;
    const first = Math.max(chart.first_shown, isNarrow ? near : 0);
    zoom.onclick = () => plot.setScale("x", { min: isZoomed() ? 0 : first, max: last });
    plot.hooks.setScale = [() => zoom.replaceChildren(isZoomed() ? "Show all history" : "Show recent")];
    plot.setScale("x", { min: first, max: last });
    legend.append(zoom);
  }
  box.after(legend);
  new ResizeObserver(() => plot.setSize(size())).observe(box);
}

document.querySelectorAll("[data-chart]").forEach(drawChart);
