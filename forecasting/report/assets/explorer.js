// The zoomable plot of forecasts. It holds every value, and hands Plotly only what the window can show.

const DAY = 864e5, MOST_POINTS = 1600, MISSING = -(2 ** 30);
const stamp = (ms) => new Date(ms).toISOString().slice(0, 16).replace("T", " ");

function parseStamp(text) {
  const [year, month = 1, day = 1, hour = 0, minute = 0] = String(text).split(/[-: T]/).map(Number);
  return Date.UTC(year, month - 1, day, hour, minute);
}

// The inverse of `_encoded` in forecasting/report/sections/curves.py.
async function decode(text, unit) {
  const bytes = new Uint8Array(await (await unpack(text)).arrayBuffer());
  const count = bytes.length / 4, values = new Float64Array(count);
  for (let i = 0, total = 0; i < count; i++) {
    const folded = bytes[i] | (bytes[count + i] << 8) | (bytes[2 * count + i] << 16) | (bytes[3 * count + i] << 24);
    total = (total + ((folded >>> 1) ^ -(folded & 1))) | 0;
    values[i] = total === MISSING ? NaN : total * unit;
  }
  return values;
}

// The wall-clock time of each value, as if that clock were UTC.
function wallTimes(series) {
  const times = new Float64Array(series.count);
  series.clock.forEach(([first, wall], run) => {
    const stop = series.clock[run + 1]?.[0] ?? series.count, start = parseStamp(wall);
    for (let i = first; i < stop; i++) times[i] = start + (i - first) * series.step_minutes * 6e4;
  });
  return times;
}

// The places to draw from `first` to `stop`: all of them, or the lowest and highest of each small run.
function thinned(values, first, stop) {
  const size = stop - first > MOST_POINTS ? Math.ceil((2 * (stop - first)) / MOST_POINTS) : 1, places = [];
  for (let start = first; start < stop; start += size) {
    let low = start, high = start;
    for (let i = start + 1; i < Math.min(start + size, stop); i++) {
      if (values[i] < values[low] || isNaN(values[low])) low = i;
      if (values[i] > values[high] || isNaN(values[high])) high = i;
    }
    places.push(...new Set([Math.min(low, high), Math.max(low, high)]));
  }
  return places;
}

class Explorer {
  constructor(root, all) {
    Object.assign(this, { root, all, decoded: new Map(), queue: Promise.resolve() });
    [this.main, this.overview] = root.querySelectorAll(".plot");
    this.field = Object.fromEntries([...root.querySelectorAll("[name]")].map((field) => [field.name, field]));
    const { series, model, other, from } = this.field;
    series.append(...all.map(({ name }, place) => new Option(name, place)));
    this.chooseSeries();
    this.place(this.end - 7 * DAY, 7 * DAY);
    series.onchange = () => { this.chooseSeries(); this.show(this.from, this.span); };
    model.onchange = other.onchange = () => this.redraw();
    from.onchange = () => from.value >= from.min && this.show(parseStamp(from.value), this.span);
    for (const button of root.querySelectorAll(".tabs button")) {
      const { days, move } = button.dataset;
      button.onclick = () => days ? this.show(this.from, days * DAY) : this.show(this.from + move * this.span, this.span);
    }
  }

  chooseSeries() {
    this.series = this.all[this.field.series.value];
    this.times = wallTimes(this.series);
    this.start = Math.floor(this.times[0] / DAY) * DAY;
    this.end = (Math.floor(this.times.at(-1) / DAY) + 1) * DAY;
    const { model, other, from } = this.field, names = this.series.models.map(({ name }) => name);
    for (const [select, first] of [[model, []], [other, [new Option("none", "")]]]) {
      const chosen = select.value, options = (twins) => names.filter((name) => isTwin(name) === twins).map((name) => new Option(name, name));
      const twins = names.some(isTwin) ? [element("optgroup", { label: "Look-ahead twins" }, ...options(true))] : [];
      select.replaceChildren(...first, ...options(false), ...twins);
      if (names.includes(chosen)) select.value = chosen;
    }
    [from.min, from.max] = [this.start, this.end - DAY].map((ms) => stamp(ms).slice(0, 10));
  }

  place(from, span) {
    this.span = Math.min(Math.max(span, 4 * this.series.step_minutes * 6e4), this.end - this.start);
    this.from = Math.max(this.start, Math.min(from, this.end - this.span));
  }

  show(from, span) {
    this.place(from, span);
    return this.redraw();
  }

  showDay(day) {
    return this.show(parseStamp(day) - 3 * DAY, 7 * DAY);
  }

  values(text) {
    if (!this.decoded.has(text)) this.decoded.set(text, decode(text, this.series.unit));
    return this.decoded.get(text);
  }

  redraw() {
    return (this.queue = this.queue.then(() => this.drawMain()).then(() => this.drawOverview()));
  }

  model(field) {
    return this.series.models.find(({ name }) => name === this.field[field].value);
  }

  async drawMain() {
    const { times, series, from, span } = this, to = from + span, model = this.model("model"), other = this.model("other");
    const first = Math.max(times.findIndex((time) => time >= from) - 1, 0);
    const stop = Math.min(times.findLastIndex((time) => time <= to) + 2, times.length);
    const format = `,.${Math.max(0, -Math.round(Math.log10(series.unit)))}f`, dense = stop - first > 800;
    const traces = [], legend = [], colour = colourOf(model.name);
    const pick = (values, places) => places.map((i) => (isNaN(values[i]) ? null : values[i]));
    const lines = [["Actual", series.actual, css("ink")], [model.name, model.forecast, colour]];
    if (other && other !== model) {
      const own = colourOf(other.name);
      lines.push([other.name, other.forecast, own === colour ? css("warn") : own]);
    }
    for (const [name, text, color] of lines) {
      const values = await this.values(text), places = thinned(values, first, stop);
      traces.push({
        x: places.map((i) => stamp(times[i])), y: pick(values, places), name: literal(name), mode: "lines",
        line: { color, width: dense ? 1 : 1.8, dash: isTwin(name) && !dense ? "dot" : "solid" }, hovertemplate: `%{y:${format}}`,
      });
      legend.push(legendEntry("span", name, color));
    }
    const places = thinned(await this.values(model.forecast), first, stop), x = places.map((i) => stamp(times[i]));
    for (const { level, low, high } of model.bounds) {
      const [lows, highs] = [await this.values(low), await this.values(high)].map((values) => pick(values, places));
      traces.unshift(...band(x, lows, highs, colour, `${level}% interval`, format));
    }
    for (const { name, values } of model.quantiles) {
      const y = pick(await this.values(values), places);
      traces.unshift({ x, y, name, mode: "lines", line: { color: css("muted"), width: 1, dash: "dot" }, hovertemplate: `%{y:${format}}` });
    }
    if (model.quantiles.length) legend.push(legendEntry("span", "quantiles", css("muted")));
    const levels = model.bounds.map(({ level }) => `${level}%`).join(" and ");
    if (levels) legend.push(legendEntry("span", `${levels} intervals`, colour, "band"));
    // Marks lie along the top, since a suspect value may be far off any scale.
    for (const [name, owner, symbol, color, y] of [["Suspect reading", "", "x", css("bad"), 0.97], ["Fallback", model.name, "diamond", css("warn"), 0.92]]) {
      const marks = series.marks.filter((mark) => mark.model === owner && mark.time >= stamp(from) && mark.time <= stamp(to));
      if (!marks.length) continue;
      traces.push({
        x: marks.map(({ time }) => time), y: marks.map(() => y), text: marks.map(({ text }) => literal(text)), yaxis: "y2",
        name, mode: "markers", marker: { symbol, color, size: 8 }, hovertemplate: "%{text}",
      });
      legend.push(legendEntry("span", name, color, "mark"));
    }
    this.root.querySelector(".legend").replaceChildren(...legend);
    this.field.from.value = stamp(from).slice(0, 10);
    for (const button of this.root.querySelectorAll("[data-days]")) {
      const asked = button.dataset.days * DAY, whole = this.end - this.start;
      button.hidden = Number.isFinite(asked) && asked >= whole;
      button.setAttribute("aria-pressed", Math.min(asked, whole) === span);
    }
    const xaxis = axis("", { type: "date", range: [stamp(from), stamp(to)], hoverformat: "%a %-d %b %Y, %H:%M", showline: true });
    if (span > 2 * DAY && span <= 14 * DAY) xaxis.tickformat = "%a %-d\n%b %Y";
    const isNew = !this.main.layout;
    const yaxis2 = { overlaying: "y", range: [0, 1], visible: false, fixedrange: true };
    await draw(this.main, traces, { xaxis, yaxis: axis("", { fixedrange: true, tickformat: ",~f" }), yaxis2, doubleClick: false });
    if (!isNew) return;
    this.main.on("plotly_relayout", (change) => {
      const [low, high] = [0, 1].map((side) => change[`xaxis.range[${side}]`]);
      if (low && high) this.show(parseStamp(low), parseStamp(high) - parseStamp(low));
    });
    this.main.on("plotly_doubleclick", () => this.show(this.from - 1.5 * this.span, 4 * this.span));
  }

  async drawOverview() {
    const model = this.model("model"), days = (this.end - this.start) / DAY;
    if ((this.overview.parentElement.hidden = days <= 7)) return;
    const actual = await this.values(this.series.actual), forecast = await this.values(model.forecast);
    const sums = new Float64Array(days), counts = new Float64Array(days);
    this.times.forEach((time, i) => {
      const error = Math.abs(actual[i] - forecast[i]), day = Math.floor((time - this.start) / DAY);
      if (!isNaN(error)) { sums[day] += error; counts[day]++; }
    });
    const errors = sums.map((sum, day) => sum / counts[day]), places = thinned(errors, 0, days);
    const trace = {
      x: places.map((day) => stamp(this.start + (day + 0.5) * DAY)), y: places.map((day) => errors[day]), name: "",
      hovertemplate: "%{x|%a %-d %b %Y}: %{y:,.4~r}<extra></extra>",
      ...(days > 400
        ? { mode: "lines", line: { color: css("muted"), width: 1 }, fill: "tozeroy", fillcolor: faded(css("muted"), 0.25) }
        : { type: "bar", marker: { color: faded(css("muted"), 0.55), line: { width: 0 } } }),
    };
    const isNew = !this.overview.layout;
    await draw(this.overview, [trace], {
      hovermode: "x", dragmode: false, margin: { l: 8, r: 10, t: 4, b: 26 },
      xaxis: axis("", { type: "date", range: [stamp(this.start), stamp(this.end)], fixedrange: true, showgrid: false, showspikes: false }),
      yaxis: axis("", { visible: false, fixedrange: true, rangemode: "tozero" }),
      shapes: [{
        type: "rect", yref: "paper", y0: 0, y1: 1, x0: stamp(this.from), x1: stamp(this.from + this.span),
        fillcolor: faded(css("accent"), 0.12), line: { color: css("accent"), width: 1.5 },
      }],
    });
    if (!isNew) return;
    this.overview.on("plotly_click", ({ points }) => {
      const day = Math.floor(parseStamp(points[0].x) / DAY);
      this.show((day - Math.floor(this.span / DAY / 2)) * DAY, this.span);
    });
  }
}
