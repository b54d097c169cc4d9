// Draws the charts that forecasting/report/blocks.py describes.

const page = { models: [], shown: new Set(), redraws: new Set() };
const touch = matchMedia("(pointer: coarse)").matches;

const css = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const isTwin = (name) => /^[^@]*-lookahead(@|$)/.test(name);
// Plotly reads a few tags in its labels, so users' text is escaped for it too.
const literal = (text) => String(text).replace(/[&<>%]/g, (c) => `&#${c.charCodeAt(0)};`);
const faded = (colour, opacity) => colour + Math.round(opacity * 255).toString(16).padStart(2, "0");

async function unpack(text) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
}

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// A model keeps its colour in every chart, and shares it with its twin.
function colourOf(key, fallback = 0) {
  if (["ink", "muted", "bad", "warn"].includes(key)) return css(key);
  const palette = css("palette").split(/\s+/);
  const places = typeof key === "number" ? [key] : [key.replace("-lookahead", ""), key].map((name) => page.models.indexOf(name));
  return palette[(places.find((place) => place >= 0) ?? fallback) % palette.length];
}

function legendEntry(tag, name, colour, className = isTwin(name) ? "twin" : "") {
  const entry = element(tag, { className }, element("i"), name);
  entry.style.setProperty("--colour", colour);
  return entry;
}

// Buttons that add names to the set `shown` and take them out; `colours` maps each name to its colour.
function drawLegend(into, colours, shown, changed) {
  const button = (name) => {
    const entry = legendEntry("button", name, colours.get(name));
    entry.setAttribute("aria-pressed", shown.has(name));
    entry.onclick = () => {
      if (!shown.delete(name)) shown.add(name);
      entry.setAttribute("aria-pressed", shown.has(name));
      changed();
    };
    return entry;
  };
  const names = [...colours.keys()], twins = names.filter(isTwin);
  const apart = twins.length ? [element("b", {}, "Look-ahead:"), ...twins.map(button)] : [];
  into.replaceChildren(...names.filter((name) => !isTwin(name)).map(button), ...apart);
}

function axis(title, more = {}) {
  return {
    title: { text: literal(title), standoff: 8, font: { size: 12 } },
    gridcolor: css("grid"), linecolor: css("line"), zeroline: false, automargin: true, ticklabelstandoff: 4,
    exponentformat: "none", separatethousands: true, fixedrange: touch,
    ...more,
  };
}

function draw(node, traces, layout) {
  if (layout.hovermode !== "closest") layout.xaxis = { spikecolor: css("muted"), spikethickness: -1, spikedash: "dot", ...layout.xaxis };
  const common = {
    font: { family: css("font"), size: 12, color: css("muted") },
    paper_bgcolor: css("card"), plot_bgcolor: css("card"), margin: { l: 8, r: 10, t: 10, b: 8 },
    showlegend: false, hovermode: "x unified", dragmode: touch ? false : "zoom",
    hoverlabel: { bgcolor: css("card"), bordercolor: css("line"), font: { color: css("ink") }, namelength: -1 },
  };
  const config = { displayModeBar: false, responsive: true, showTips: false, doubleClick: layout.doubleClick ?? "reset" };
  return Plotly.react(node, traces, { ...common, ...layout }, config);
}

function band(x, low, high, colour, name, format) {
  const edge = { x, mode: "lines", line: { width: 0 }, name: literal(name) };
  // Plotly fills straight across a gap, so each unbroken run is a band of its own.
  const traces = [];
  for (let start = 0, stop = 0; start < x.length; start = stop + 1) {
    for (stop = start; stop < x.length && Number.isFinite(low[stop] ?? NaN); ) stop++;
    if (stop === start) continue;
    const [xs, lows, highs] = [x, low, high].map((values) => values.slice(start, stop));
    traces.push({ ...edge, x: xs, y: lows, hoverinfo: "skip" }, {
      ...edge, x: xs, y: highs, customdata: lows, fill: "tonexty", fillcolor: faded(colour, 0.14),
      hovertemplate: `%{customdata:${format}} to %{y:${format}}`,
    });
  }
  return traces;
}

function plotlyTraces(trace, colour, chart) {
  const x = chart.x_type === "category" ? trace.x.map(literal) : trace.x;
  const format = trace.y.some((y) => Math.abs(y) >= 1000) ? ",.0f" : ".4~r";
  if (trace.low) return band(x, trace.low, trace.y, colour, trace.name, format);
  const common = { x, y: trace.y, name: literal(trace.name), hovertemplate: `%{y:${format}}` };
  if (trace.kind === "bars") return [{ ...common, type: "bar", marker: { color: colour, line: { width: 0 } } }];
  if (trace.kind === "marks") return [{ ...common, mode: "markers", marker: { color: colour, size: 9, symbol: "x" }, hovertemplate: " " }];
  if (trace.kind === "dots") return [{ ...common, mode: "markers", marker: { color: colour, size: 5, opacity: 0.65 } }];
  const points = trace.y.filter((y) => y !== null).length;
  return [{
    ...common, mode: points <= 16 ? "lines+markers" : "lines", marker: { size: 6 },
    line: { color: colour, width: points > 400 ? 1.1 : points > 100 ? 1.5 : 2, dash: isTwin(trace.name) ? "dot" : "solid" },
  }];
}

// Gives the function that draws `chart` in `node`, anew after each change.
function chartDrawer(node, chart) {
  const entry = (trace) => trace.legend ?? trace.name;
  const shown = chart.shared ? page.shown : new Set(chart.traces.filter((trace) => !trace.hidden).map(entry));
  const colour = (trace) => colourOf(trace.colour ?? trace.name, chart.traces.indexOf(trace));

  function plot() {
    const visible = chart.traces.filter((trace) => !entry(trace) || shown.has(entry(trace)));
    const xs = chart.traces.flatMap((trace) => trace.x), distinct = [...new Set(xs)];
    const xaxis = axis(chart.x_title, { type: chart.x_type, showgrid: false, showline: true, separatethousands: false });
    if (chart.x_type === "category") Object.assign(xaxis, { categoryarray: distinct.map(literal), fixedrange: true });
    if (chart.x_type === "linear" && distinct.length < 9 && distinct.every(Number.isInteger)) xaxis.tickvals = distinct;
    if (chart.x_type === "log") xaxis.dtick = 1;
    if (chart.x_type === "date" && xs[0]?.length === 7) xaxis.hoverformat = "%b %Y";
    const layout = {
      xaxis, bargap: 0.25,
      yaxis: axis(chart.y_title, { type: chart.y_type, rangemode: chart.from_zero ? "tozero" : "normal", minorloglabels: "complete" }),
      shapes: chart.guides.map((y) => ({
        type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: css("muted"), width: 1, dash: "dash" },
      })),
    };
    if (visible.some((trace) => trace.kind === "dots")) layout.hovermode = "closest";
    const traces = visible.flatMap((trace, row) => {
      const made = plotlyTraces(trace, colour(trace), chart);
      if (!chart.stacked) return made;
      const suffix = row ? row + 1 : "", top = 1 - row / visible.length;
      layout[`yaxis${suffix}`] = axis(trace.name, { domain: [top - 0.84 / visible.length, top], nticks: 3, fixedrange: true });
      xaxis.anchor = `y${suffix}`;
      return made.map((one) => ({ ...one, yaxis: `y${suffix}` }));
    });
    // The best model comes first, and is drawn last so that it lies on top.
    if (chart.shared) layout.legend = { traceorder: "reversed" };
    return draw(node, chart.shared ? traces.reverse() : traces, layout);
  }

  return () => {
    const colours = new Map(chart.traces.filter(entry).map((trace) => [entry(trace), colour(trace)]));
    if (!chart.shared && !chart.stacked && colours.size) drawLegend(node.previousElementSibling, colours, shown, plot);
    return plot();
  };
}
