// Draws each `Chart` of forecasting/report/blocks.py with Plotly, and holds the helpers that the other scripts share.
// All the scripts are pasted into one page, so they share one scope. page.js calls `createChartDrawer` for each chart.
//
// A chart has `traces`, each with a `name` and the arrays `x` and `y`. A trace's `kind` is "line", "dots", "marks" or
// "bars", and one with `low` is a band from there up to `y`. Missing values are null. A chart's `guides` are the
// heights of dashed lines. A `stacked` chart gives each trace a row of its own, and one that `uses_model_picker` shares
// a legend with the other charts of its section.

const MAX_POINTS_WITH_MARKERS = 16; // A line with no more points than this shows each of them.
const MAX_LABELLED_INTEGERS = 8; // An axis with no more whole numbers than this has a tick at each.

const pageState = {
  models: [], // Every model, best first. The order gives the colours.
  pickedModels: new Set(), // The models that are chosen at the top of a section, for the charts that follow that.
  redraws: new Set(), // A function for each chart that has been drawn, which draws it again.
  seriesListeners: [], // Functions that are called with the name of a series when the reader chooses it.
};
const isTouchScreen = matchMedia("(pointer: coarse)").matches;

// Returns a custom property of page.css, such as a colour of the present light or dark theme.
function themeValue(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

// A look-ahead twin is a variant of a model that reads future data on purpose. Its name ends in "-lookahead", unless a
// tag for a varied setting follows, as in "ffnn-lookahead@strategy=direct".
function isTwin(name) {
  return /^[^@]*-lookahead(@|$)/.test(name);
}

// Plotly reads some tags and templates in its labels, so users' text is escaped for it too.
function escapeForPlotly(text) {
  return String(text).replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
}

// Adds an opacity from 0 to 1 to a colour of the form #rrggbb.
function withOpacity(colour, opacity) {
  return colour + Math.round(opacity * 255).toString(16).padStart(2, "0");
}

// The inverse of `compress_to_base64` in forecasting/report/page.py. Returns a Response, to read as text or bytes.
function decompress(base64) {
  const binary = atob(base64);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
}

// Children that are strings become text nodes, so they are never read as markup.
function createElement(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Returns the colour for a theme colour's name, an index into the palette, or a model's name.
// A model has one colour in every chart, and shares it with its twin. Any other name gets that at `fallbackIndex`.
function colourOf(key, fallbackIndex = 0) {
  if (["ink", "muted", "bad", "warn"].includes(key)) return themeValue(key);

  let index = key;
  if (typeof key !== "number") {
    index = pageState.models.indexOf(key.replace("-lookahead", ""));
    if (index < 0) index = pageState.models.indexOf(key);
  }
  if (index < 0) index = fallbackIndex;
  const palette = themeValue("palette").split(/\s+/);
  return palette[index % palette.length];
}

// `className` chooses the sample that stands before the name: a line by default, or "twin", "band" or "mark".
function createLegendEntry(tag, name, colour, className = isTwin(name) ? "twin" : "") {
  const entry = createElement(tag, { className }, createElement("i"), name);
  entry.style.setProperty("--colour", colour);
  return entry;
}

// Fills `container` with a button for each name in the map `colours`, with the twins last.
// A click adds that name to the set `shownNames` or takes it out, and then calls `onChange`.
function drawLegend(container, colours, shownNames, onChange) {
  function createButton(name) {
    const button = createLegendEntry("button", name, colours.get(name));
    button.setAttribute("aria-pressed", shownNames.has(name));
    button.onclick = () => {
      if (shownNames.has(name)) shownNames.delete(name);
      else shownNames.add(name);
      button.setAttribute("aria-pressed", shownNames.has(name));
      onChange();
    };
    return button;
  }

  const names = [...colours.keys()];
  const entries = names.filter((name) => !isTwin(name)).map(createButton);
  const twins = names.filter(isTwin);
  if (twins.length) entries.push(createElement("b", {}, "Look-ahead:"), ...twins.map(createButton));
  container.replaceChildren(...entries);
}

// Returns Plotly's settings for an axis in the page's style.
function axisLayout(title, overrides = {}) {
  return {
    title: { text: escapeForPlotly(title), standoff: 8, font: { size: 12 } },
    gridcolor: themeValue("grid"), linecolor: themeValue("line"), zeroline: false,
    automargin: true, ticklabelstandoff: 4, exponentformat: "none", separatethousands: true,
    fixedrange: isTouchScreen, // On a touch screen, a drag must scroll the page.
    ...overrides,
  };
}

// Draws Plotly's `traces` in `node`, in the page's style. Returns a promise.
function drawPlot(node, traces, layout) {
  // The spike is the vertical line that follows the pointer. A thickness of -1 draws it thin, without a halo.
  if (layout.hovermode !== "closest") {
    layout.xaxis = { spikecolor: themeValue("muted"), spikethickness: -1, spikedash: "dot", ...layout.xaxis };
  }
  const defaults = {
    font: { family: themeValue("font"), size: 12, color: themeValue("muted") },
    paper_bgcolor: themeValue("card"), plot_bgcolor: themeValue("card"), margin: { l: 8, r: 10, t: 10, b: 8 },
    showlegend: false, hovermode: "x unified", dragmode: isTouchScreen ? false : "zoom",
    hoverlabel: {
      bgcolor: themeValue("card"), bordercolor: themeValue("line"), font: { color: themeValue("ink") }, namelength: -1,
    },
  };
  const doubleClick = layout.doubleClick ?? "reset";
  const config = { displayModeBar: false, responsive: true, showTips: false, doubleClick };
  return Plotly.react(node, traces, { ...defaults, ...layout }, config);
}

// Returns Plotly's traces for a shaded band from `low` to `high`.
// Plotly would fill straight across missing values, so each unbroken run of values becomes a band of its own.
function bandTraces({ x, low, high, colour, name, numberFormat }) {
  const edge = { mode: "lines", line: { width: 0 }, name: escapeForPlotly(name) };
  const traces = [];
  let start = 0;
  while (start < x.length) {
    let stop = start;
    while (stop < x.length && Number.isFinite(low[stop])) stop++;
    if (stop > start) {
      const runX = x.slice(start, stop);
      const runLow = low.slice(start, stop);
      traces.push({ ...edge, x: runX, y: runLow, hoverinfo: "skip" });
      traces.push({
        ...edge, x: runX, y: high.slice(start, stop), fill: "tonexty", fillcolor: withOpacity(colour, 0.14),
        customdata: runLow, hovertemplate: `%{customdata:${numberFormat}} to %{y:${numberFormat}}`,
      });
    }
    start = stop + 1;
  }
  return traces;
}

// A line with more points is thinner, so that its shape stays visible.
function lineWidth(pointCount) {
  if (pointCount > 400) return 1.1;
  if (pointCount > 100) return 1.5;
  return 2;
}

// Converts one `Trace` of `chart` to Plotly's traces. A band needs several.
function toPlotlyTraces(trace, colour, chart) {
  const x = chart.x_type === "category" ? trace.x.map(escapeForPlotly) : trace.x;
  // These are d3 formats: whole numbers with thousands separators, or else up to four significant digits.
  const numberFormat = trace.y.some((y) => Math.abs(y) >= 1000) ? ",.0f" : ".4~r";
  if (trace.low) return bandTraces({ x, low: trace.low, high: trace.y, colour, name: trace.name, numberFormat });

  const common = { x, y: trace.y, name: escapeForPlotly(trace.name), hovertemplate: `%{y:${numberFormat}}` };
  switch (trace.kind) {
    case "bars":
      return [{ ...common, type: "bar", marker: { color: colour, line: { width: 0 } } }];
    // A mark only points at a place, so its blank template hides its value.
    case "marks":
      return [{ ...common, mode: "markers", marker: { color: colour, size: 9, symbol: "x" }, hovertemplate: " " }];
    case "dots":
      return [{ ...common, mode: "markers", marker: { color: colour, size: 5, opacity: 0.65 } }];
    default: {
      const pointCount = trace.y.filter((y) => y !== null).length;
      const mode = pointCount <= MAX_POINTS_WITH_MARKERS ? "lines+markers" : "lines";
      const line = { color: colour, width: lineWidth(pointCount), dash: isTwin(trace.name) ? "dot" : "solid" };
      return [{ ...common, mode, line, marker: { size: 6 } }];
    }
  }
}

// Returns Plotly's settings for the x axis of `chart`. Hidden traces count too, so that they keep their categories.
function xAxisLayout(chart) {
  const values = [...new Set(chart.traces.flatMap((trace) => trace.x))];
  const axis = axisLayout(chart.x_title, {
    type: chart.x_type, showgrid: false, showline: true, separatethousands: false,
  });
  if (chart.x_type === "category") {
    axis.categoryarray = values.map(escapeForPlotly);
    axis.fixedrange = true;
  }
  if (chart.x_type === "linear" && values.length <= MAX_LABELLED_INTEGERS && values.every(Number.isInteger)) {
    axis.tickvals = values;
  }
  if (chart.x_type === "log") axis.dtick = 1; // One tick for each power of ten.
  // Dates such as "2021-01" are months, and must not be shown as the first day of each.
  if (chart.x_type === "date" && values[0]?.length === "2021-01".length) axis.hoverformat = "%b %Y";
  return axis;
}

// Returns Plotly's layout for `chart`: its axes, and its dashed guide lines.
function chartLayout(chart) {
  const rangemode = chart.from_zero ? "tozero" : "normal";
  const guideLine = { color: themeValue("muted"), width: 1, dash: "dash" };
  return {
    xaxis: xAxisLayout(chart),
    yaxis: axisLayout(chart.y_title, { type: chart.y_type, rangemode, minorloglabels: "complete" }),
    bargap: 0.25,
    barmode: chart.stacks_bars ? "relative" : "group",
    uirevision: "constant", // Plotly then keeps the reader's zoom when the chart is drawn with other traces.
    shapes: chart.guides.map((y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: guideLine })),
  };
}

// Adds to `layout` a y axis for one row of a stacked chart, and returns the name by which traces refer to it.
function addStackedAxis(layout, title, row, rowCount) {
  const suffix = row === 0 ? "" : row + 1; // Plotly numbers its axes y, y2, y3 and so on.
  const top = 1 - row / rowCount;
  const height = 0.84 / rowCount; // The rest of the row is the space below it.
  layout[`yaxis${suffix}`] = axisLayout(title, { domain: [top - height, top], nticks: 3, fixedrange: true });
  layout.xaxis.anchor = `y${suffix}`; // In the end, the x axis is below the last row.
  return `y${suffix}`;
}

// Returns a function that draws `chart` in `node`, with its legend. It is called again after a change of theme or models.
function createChartDrawer(node, chart) {
  // Traces with the same legend name are shown and hidden together. One whose legend name is "" is always drawn.
  const legendName = (trace) => trace.legend ?? trace.name;
  const traceColour = (trace) => colourOf(trace.colour ?? trace.name, chart.traces.indexOf(trace));
  const shownNames = chart.uses_model_picker
    ? pageState.pickedModels
    : new Set(chart.traces.filter((trace) => !trace.hidden).map(legendName));

  function drawTraces() {
    const visible = chart.traces.filter((trace) => !legendName(trace) || shownNames.has(legendName(trace)));
    const layout = chartLayout(chart);
    // Dots are read one at a time. Other charts show all their values at the pointer's x.
    if (visible.some((trace) => trace.kind === "dots")) layout.hovermode = "closest";

    const traces = visible.flatMap((trace, row) => {
      const plotlyTraces = toPlotlyTraces(trace, traceColour(trace), chart);
      if (!chart.stacked) return plotlyTraces;
      const yaxis = addStackedAxis(layout, trace.name, row, visible.length);
      return plotlyTraces.map((plotlyTrace) => ({ ...plotlyTrace, yaxis }));
    });
    if (chart.uses_model_picker) {
      // The best model is drawn last, so that it lies on top, but it is still listed first on hovering.
      traces.reverse();
      layout.legend = { traceorder: "reversed" };
    }
    return drawPlot(node, traces, layout);
  }

  return () => {
    const colours = new Map(chart.traces.filter(legendName).map((trace) => [legendName(trace), traceColour(trace)]));
    const hasOwnLegend = !chart.uses_model_picker && !chart.stacked && colours.size > 0;
    // page.html puts an empty element for the legend just before the plot.
    if (hasOwnLegend) drawLegend(node.previousElementSibling, colours, shownNames, drawTraces);
    return drawTraces();
  };
}
