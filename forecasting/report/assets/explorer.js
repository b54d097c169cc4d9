// The zoomable plot of a backtest's forecasts, with a strip of daily errors below it.
// It holds every value, and hands Plotly only as many as the visible window can show.
// forecasting/report/sections/forecast_plot.py makes its data, and charts.js has the drawing helpers.
//
// A curve is a compressed array with one value for each of a series' `count` steps, in multiples of its `unit`.
// A series has the curve `actual`, and `models`, each with a `forecast`, interval `bounds` and `quantiles`.
// Its `marks` each have a `time`, a `text` and a `model`. They point at suspect readings (which look faulty), and at
// fallbacks (forecasts that were implausible, or had too little history). Its `events` are what the user said of the
// load, each with a `start`, an `end` that may be empty, and a `text`.
// A twin is a variant of a model that reads future data on purpose. The window is the span of time that the main plot
// shows, and the overview is the strip below it. A trace is Plotly's word for one line or set of markers.
//
// All times are milliseconds on the series' wall clock, treated as if that were UTC, so the browser's zone has no effect.

const MINUTE_MS = 60_000;
const DAY_MS = 24 * 60 * MINUTE_MS;
const WEEK_MS = 7 * DAY_MS;
const MAX_DRAWN_POINTS = 1600; // A curve with more points in the window is downsampled.
const DENSE_POINTS = 800; // A curve with more points in the window gets a thin, solid line.
const MIN_WINDOW_STEPS = 4; // Zooming in stops at this many steps of the series.
const MAX_OVERVIEW_BARS = 400; // With more days than this, the overview is a filled line.
const EVENT_LANES = 3; // The bars of events take turns at this many heights, so that overlapping ones stay apart.
const MISSING_VALUE = -(2 ** 30); // The integer that stands for NaN in an encoded curve.

// Returns a time as "2021-01-31 23:59".
function formatTime(ms) {
  return new Date(ms).toISOString().slice(0, 16).replace("T", " ");
}

// Returns a time as "2021-01-31".
function formatDate(ms) {
  return formatTime(ms).slice(0, 10);
}

// The inverse of `formatTime`. Plotly leaves off the last parts of a time where it can, and seconds are ignored.
function parseTime(text) {
  const [year, month = 1, day = 1, hour = 0, minute = 0] = String(text).split(/[-: T]/).map(Number);
  return Date.UTC(year, month - 1, day, hour, minute);
}

// The inverse of `_encode_values` in forecast_plot.py: it undoes the byte shuffle, the zigzag and the delta encoding.
// The bytes are the lowest byte of every 32-bit number, then every second byte, and so on. Each number is the change
// from the previous value, with its sign in the lowest bit (zigzag).
async function decodeCurve(encoded, unit) {
  const bytes = new Uint8Array(await decompress(encoded).arrayBuffer());
  const count = bytes.length / 4;
  const values = new Float64Array(count);
  let integer = 0;
  for (let i = 0; i < count; i++) {
    const zigzag = bytes[i] | (bytes[count + i] << 8) | (bytes[2 * count + i] << 16) | (bytes[3 * count + i] << 24);
    const delta = (zigzag >>> 1) ^ -(zigzag & 1);
    integer = (integer + delta) | 0; // This wraps around at 32 bits, as the encoder does.
    values[i] = integer === MISSING_VALUE ? NaN : integer * unit;
  }
  return values;
}

// Returns the time of each value. `series.clock` gives the index and the time at the start and after each clock change.
function computeWallTimes(series) {
  const times = new Float64Array(series.count);
  series.clock.forEach(([first, firstTime], run) => {
    const stop = series.clock[run + 1]?.[0] ?? series.count;
    const startMs = parseTime(firstTime);
    for (let i = first; i < stop; i++) times[i] = startMs + (i - first) * series.step_minutes * MINUTE_MS;
  });
  return times;
}

// Returns the indices to draw, from `first` up to but without `stop`.
// If there are too many, only the lowest and the highest of each bucket are kept (min-max downsampling), so peaks stay.
function downsample(values, first, stop) {
  const count = stop - first;
  // Each bucket gives two points, so 16,000 values make buckets of 20.
  const bucketSize = count > MAX_DRAWN_POINTS ? Math.ceil((2 * count) / MAX_DRAWN_POINTS) : 1;
  const indices = [];
  for (let start = first; start < stop; start += bucketSize) {
    let lowest = start;
    let highest = start;
    for (let i = start + 1; i < Math.min(start + bucketSize, stop); i++) {
      if (values[i] < values[lowest] || isNaN(values[lowest])) lowest = i;
      if (values[i] > values[highest] || isNaN(values[highest])) highest = i;
    }
    indices.push(Math.min(lowest, highest));
    if (lowest !== highest) indices.push(Math.max(lowest, highest));
  }
  return indices;
}

// Returns the values at `indices`, with null for NaN, at which Plotly breaks a line.
function pickValues(values, indices) {
  return indices.map((i) => (isNaN(values[i]) ? null : values[i]));
}

class ForecastExplorer {
  // `root` is the markup from page.html, and `allSeries` holds the encoded curves of each series.
  constructor(root, allSeries) {
    this.root = root;
    this.allSeries = allSeries;
    this.mainPlot = root.querySelector(".plot.main");
    this.overviewPlot = root.querySelector(".plot.overview");
    this.modelSelect = root.querySelector("[name=model]");
    this.otherModelSelect = root.querySelector("[name=other]");
    this.dateInput = root.querySelector("[name=from]");
    this.decodedCurves = new Map();
    this.drawQueue = Promise.resolve(); // Drawing is asynchronous, so each redraw waits for the one before.
    this.chosenDay = NaN; // The day that the reader last clicked on, which another span keeps in view.

    this.loadSeries(document.getElementById("series").value);
    this.setWindow(this.dataEnd - WEEK_MS, WEEK_MS);
    this.connectControls();
  }

  connectControls() {
    pageState.seriesListeners.push((name) => {
      this.loadSeries(name);
      this.showWindow(this.windowStart, this.windowLength);
    });
    this.modelSelect.onchange = () => this.redraw();
    this.otherModelSelect.onchange = () => this.redraw();
    this.dateInput.onchange = () => {
      // A date that is still being typed is empty, or lies before the data.
      const date = this.dateInput.value;
      if (date < this.dateInput.min) return;
      this.chosenDay = NaN;
      this.showWindow(parseTime(date), this.windowLength);
    };
    for (const button of this.root.querySelectorAll("[data-days]")) {
      button.onclick = () => this.changeSpan(button.dataset.days * DAY_MS);
    }
    for (const button of this.root.querySelectorAll("[data-move]")) {
      const direction = Number(button.dataset.move);
      button.onclick = () => this.showWindow(this.windowStart + direction * this.windowLength, this.windowLength);
    }
  }

  // Switches to the series `name`, and offers its models and its range of dates.
  loadSeries(name) {
    this.series = this.allSeries.find((series) => series.name === name) ?? this.allSeries[0];
    this.times = computeWallTimes(this.series);
    this.dataStart = Math.floor(this.times[0] / DAY_MS) * DAY_MS;
    this.dataEnd = (Math.floor(this.times.at(-1) / DAY_MS) + 1) * DAY_MS;
    this.offerModels(this.modelSelect, []);
    this.offerModels(this.otherModelSelect, [new Option("none", "")]);
    this.dateInput.min = formatDate(this.dataStart);
    this.dateInput.max = formatDate(this.dataEnd - DAY_MS);
  }

  // Fills `select` with `firstOptions` and the series' models, and keeps its choice if the series has that model.
  offerModels(select, firstOptions) {
    const previousChoice = select.value;
    const names = this.series.models.map(({ name }) => name);
    const toOption = (name) => new Option(name, name);
    select.replaceChildren(...firstOptions, ...names.filter((name) => !isTwin(name)).map(toOption));
    const twins = names.filter(isTwin);
    if (twins.length) select.append(createElement("optgroup", { label: "Look-ahead twins" }, ...twins.map(toOption)));
    if (names.includes(previousChoice)) select.value = previousChoice;
  }

  // Sets the visible window, which is shortened or moved as needed to lie within the data.
  setWindow(start, length) {
    const minLength = MIN_WINDOW_STEPS * this.series.step_minutes * MINUTE_MS;
    this.windowLength = Math.min(Math.max(length, minLength), this.dataEnd - this.dataStart);
    this.windowStart = Math.max(this.dataStart, Math.min(start, this.dataEnd - this.windowLength));
  }

  showWindow(start, length) {
    this.setWindow(start, length);
    return this.redraw();
  }

  // Shows a window of `length` that starts at a midnight, with the day of `time` in its middle.
  centreOnDay(time, length) {
    this.chosenDay = Math.floor(parseTime(time) / DAY_MS) * DAY_MS;
    const daysBefore = Math.floor(Math.min(length, this.dataEnd - this.dataStart) / DAY_MS / 2);
    return this.showWindow(this.chosenDay - daysBefore * DAY_MS, length);
  }

  // Gives the window another length, around the chosen day if that is in view.
  changeSpan(length) {
    const showsChosenDay = this.chosenDay >= this.windowStart && this.chosenDay < this.windowStart + this.windowLength;
    if (showsChosenDay) return this.centreOnDay(formatDate(this.chosenDay), length);
    return this.showWindow(this.windowStart, length);
  }

  redraw() {
    this.drawQueue = this.drawQueue.then(() => this.drawMainPlot()).then(() => this.drawOverview());
    return this.drawQueue;
  }

  // Returns a promise of a curve's values. Each curve is decoded once, when it is first shown.
  decode(encoded, unit = this.series.unit) {
    const key = `${unit} ${encoded}`;
    if (!this.decodedCurves.has(key)) this.decodedCurves.set(key, decodeCurve(encoded, unit));
    return this.decodedCurves.get(key);
  }

  selectedModel(select) {
    return this.series.models.find(({ name }) => name === select.value);
  }

  // Returns what one drawing of the main plot shows. It is taken at once, since the controls may change during a drawing.
  captureView() {
    const { series, times } = this;
    const start = this.windowStart;
    const length = this.windowLength;
    const end = start + length;
    const decimals = Math.max(0, -Math.round(Math.log10(series.unit))); // The unit 0.01 gives 2.
    return {
      series, times, start, length, end,
      model: this.selectedModel(this.modelSelect),
      otherModel: this.selectedModel(this.otherModelSelect),
      // One value beyond each edge lets the lines run to that edge.
      first: Math.max(times.findIndex((time) => time >= start) - 1, 0),
      stop: Math.min(times.findLastIndex((time) => time <= end) + 2, times.length),
      numberFormat: `,.${decimals}f`,
    };
  }

  async drawMainPlot() {
    const view = this.captureView();
    const lines = await this.buildLines(view);
    const uncertainty = await this.buildUncertainty(view);
    const marks = this.buildMarks(view);
    const events = this.buildEvents(view);
    const legend = [...lines.legend, ...uncertainty.legend, ...marks.legend, ...events.legend];
    this.root.querySelector(".legend").replaceChildren(...legend);
    this.updateControls(view);

    const xaxis = axisLayout("", {
      type: "date", range: [formatTime(view.start), formatTime(view.end)],
      hoverformat: "%a %-d %b %Y, %H:%M", showline: true,
    });
    // Between two days and two weeks, the ticks also name the weekday.
    if (view.length > 2 * DAY_MS && view.length <= 2 * WEEK_MS) xaxis.tickformat = "%a %-d\n%b %Y";
    const layout = {
      xaxis,
      yaxis: axisLayout(view.series.load_unit, { fixedrange: true, tickformat: ",~f" }),
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true }, // The marks' own scale.
      doubleClick: false, // `connectZooming` handles it.
    };
    // Plotly gives a node its `layout`, and its `on` for events, when it first draws there.
    const isFirstDrawing = !this.mainPlot.layout;
    await drawPlot(this.mainPlot, [...uncertainty.traces, ...lines.traces, ...marks.traces, ...events.traces], layout);
    if (isFirstDrawing) this.connectZooming();
  }

  // Returns the traces and legend entries of the actual load, the model's forecast, and that of any model to compare.
  async buildLines(view) {
    const { model, otherModel } = view;
    const modelColour = colourOf(model.name);
    const curves = [
      { name: "Actual", encoded: view.series.actual, colour: themeValue("ink") },
      { name: model.name, encoded: model.forecast, colour: modelColour },
    ];
    if (otherModel && otherModel !== model) {
      let colour = colourOf(otherModel.name);
      if (colour === modelColour) colour = themeValue("warn"); // A twin shares its model's colour.
      curves.push({ name: otherModel.name, encoded: otherModel.forecast, colour });
    }

    const isDense = view.stop - view.first > DENSE_POINTS;
    const traces = [];
    for (const { name, encoded, colour } of curves) {
      const values = await this.decode(encoded, view.series.unit);
      const indices = downsample(values, view.first, view.stop);
      traces.push({
        x: indices.map((i) => formatTime(view.times[i])), y: pickValues(values, indices),
        name: escapeForPlotly(name), mode: "lines", hovertemplate: `%{y:${view.numberFormat}}`,
        line: { color: colour, width: isDense ? 1 : 1.8, dash: isTwin(name) && !isDense ? "dot" : "solid" },
      });
    }
    return { traces, legend: curves.map(({ name, colour }) => createLegendEntry("span", name, colour)) };
  }

  // Returns the traces and legend entries of the model's intervals and quantiles, at the points drawn of its forecast.
  async buildUncertainty(view) {
    const { model, numberFormat } = view;
    const colour = colourOf(model.name);
    const indices = downsample(await this.decode(model.forecast, view.series.unit), view.first, view.stop);
    const x = indices.map((i) => formatTime(view.times[i]));

    // Earlier traces lie below later ones, so the wider intervals, which come last, go to the start of the list.
    const traces = [];
    for (const interval of model.bounds) {
      const low = pickValues(await this.decode(interval.low, view.series.unit), indices);
      const high = pickValues(await this.decode(interval.high, view.series.unit), indices);
      traces.unshift(...bandTraces({ x, low, high, colour, name: `${interval.level}% interval`, numberFormat }));
    }
    for (const { name, values } of model.quantiles) {
      const y = pickValues(await this.decode(values, view.series.unit), indices);
      const line = { color: themeValue("muted"), width: 1, dash: "dot" };
      traces.unshift({ x, y, name, mode: "lines", line, hovertemplate: `%{y:${numberFormat}}` });
    }

    const legend = model.quantiles.map(({ name }) => createLegendEntry("span", name, themeValue("muted"), "twin"));
    if (model.bounds.length) {
      const levels = model.bounds.map(({ level }) => `${level}%`).join(" and ");
      legend.push(createLegendEntry("span", `${levels} intervals`, colour, "band"));
    }
    return { traces, legend };
  }

  // Returns the traces and legend entries of the suspect readings, and of the model's fallbacks, within the window.
  // They lie along the top of the plot, since a suspect value may be far off any scale.
  buildMarks(view) {
    const kinds = [
      // A suspect reading belongs to no model. `height` is a share of the plot's height.
      { name: "Suspect reading", model: "", symbol: "x", colour: themeValue("bad"), height: 0.97 },
      { name: "Fallback", model: view.model.name, symbol: "diamond", colour: themeValue("warn"), height: 0.92 },
    ];
    const start = formatTime(view.start);
    const end = formatTime(view.end);
    const traces = [];
    const legend = [];
    for (const { name, model, symbol, colour, height } of kinds) {
      const marks = view.series.marks.filter((mark) => mark.model === model && mark.time >= start && mark.time <= end);
      if (!marks.length) continue;
      traces.push({
        x: marks.map((mark) => mark.time), y: marks.map(() => height), yaxis: "y2",
        text: marks.map((mark) => escapeForPlotly(mark.text)), hovertemplate: "%{text}",
        name, mode: "markers", marker: { symbol, color: colour, size: 8 },
      });
      legend.push(createLegendEntry("span", name, colour, "mark"));
    }
    return { traces, legend };
  }

  // Returns a bar along the bottom of the plot for each event within the window, and their legend entry.
  buildEvents(view) {
    const start = formatTime(view.start);
    const end = formatTime(view.end);
    const colour = themeValue("warn");
    const events = view.series.events.filter((event) => event.start <= end && (!event.end || event.end > start));
    const traces = events.map((event, index) => {
      const height = 0.02 + 0.025 * (index % EVENT_LANES);
      const text = escapeForPlotly(event.text);
      return {
        x: [event.start > start ? event.start : start, event.end && event.end < end ? event.end : end],
        y: [height, height], yaxis: "y2", text: [text, text], hovertemplate: "%{text}", name: "Event",
        mode: "lines+markers", line: { color: colour, width: 4 }, marker: { symbol: "square", color: colour, size: 6 },
      };
    });
    return { traces, legend: events.length ? [createLegendEntry("span", "Event", colour)] : [] };
  }

  // Shows the window's first date and its length in the controls, and hides the lengths that "All" already covers.
  updateControls(view) {
    this.dateInput.value = formatDate(view.start);
    const dataLength = this.dataEnd - this.dataStart;
    for (const button of this.root.querySelectorAll("[data-days]")) {
      const length = button.dataset.days * DAY_MS;
      // The length of "All" is Infinity.
      button.hidden = Number.isFinite(length) && length >= dataLength;
      button.setAttribute("aria-pressed", Math.min(length, dataLength) === view.length);
    }
  }

  // A drag zooms in on the dragged range. A double click zooms out fourfold, around the middle of the window.
  connectZooming() {
    this.mainPlot.on("plotly_relayout", (change) => {
      const start = change["xaxis.range[0]"];
      const end = change["xaxis.range[1]"];
      if (start && end) this.showWindow(parseTime(start), parseTime(end) - parseTime(start));
    });
    // Plotly takes a single tap for a double click, since the browser follows the touch with a click of the mouse.
    let isTouched = false;
    this.mainPlot.addEventListener("pointerdown", ({ pointerType }) => {
      isTouched = pointerType === "touch";
    }, { capture: true });
    this.mainPlot.on("plotly_doubleclick", () => {
      if (isTouched) return;
      this.showWindow(this.windowStart - 1.5 * this.windowLength, 4 * this.windowLength);
    });
  }

  // Draws the model's error on each day of the whole test, with a frame around the window. A week or less needs none.
  async drawOverview() {
    const dayCount = (this.dataEnd - this.dataStart) / DAY_MS;
    const isNeeded = dayCount > 7;
    this.overviewPlot.parentElement.hidden = !isNeeded;
    if (!isNeeded) return;

    const errors = await this.computeDailyErrors(this.selectedModel(this.modelSelect), dayCount);
    const days = downsample(errors, 0, dayCount);
    const grey = themeValue("muted");
    const style = dayCount > MAX_OVERVIEW_BARS
      ? { mode: "lines", line: { color: grey, width: 1 }, fill: "tozeroy", fillcolor: withOpacity(grey, 0.25) }
      : { type: "bar", marker: { color: withOpacity(grey, 0.55), line: { width: 0 } } };
    const trace = {
      // Each bar is centred on its day's noon.
      x: days.map((day) => formatTime(this.dataStart + (day + 0.5) * DAY_MS)), y: days.map((day) => errors[day]),
      name: "", hovertemplate: "%{x|%a %-d %b %Y}: %{y:,.4~r}<extra></extra>", ...style,
    };
    const windowFrame = {
      type: "rect", yref: "paper", y0: 0, y1: 1,
      x0: formatTime(this.windowStart), x1: formatTime(this.windowStart + this.windowLength),
      fillcolor: withOpacity(themeValue("accent"), 0.12), line: { color: themeValue("accent"), width: 1.5 },
    };
    const range = [formatTime(this.dataStart), formatTime(this.dataEnd)];

    const isFirstDrawing = !this.overviewPlot.layout;
    await drawPlot(this.overviewPlot, [trace], {
      hovermode: "x", dragmode: false, margin: { l: 8, r: 10, t: 4, b: 38 }, shapes: [windowFrame],
      xaxis: axisLayout("", { type: "date", range, fixedrange: true, showgrid: false, showspikes: false }),
      yaxis: axisLayout("", { visible: false, fixedrange: true, rangemode: "tozero" }),
    });
    if (isFirstDrawing) {
      this.overviewPlot.on("plotly_click", ({ points }) => this.centreOnDay(points[0].x, this.windowLength));
    }
  }

  // Returns the mean absolute error of `model` on each day, which is NaN for a day without any.
  async computeDailyErrors(model, dayCount) {
    const actual = await this.decode(this.series.actual);
    const forecast = await this.decode(model.forecast);
    const sums = new Float64Array(dayCount);
    const counts = new Float64Array(dayCount);
    this.times.forEach((time, i) => {
      const error = Math.abs(actual[i] - forecast[i]);
      if (isNaN(error)) return;
      const day = Math.floor((time - this.dataStart) / DAY_MS);
      sums[day] += error;
      counts[day] += 1;
    });
    return sums.map((sum, day) => sum / counts[day]);
  }
}
