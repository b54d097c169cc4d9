// Starts a report page (page.html), with the classes and helpers of the other scripts beside it.
// A panel is a card that shows one of its views at a time. A view is a table, a chart or the forecast explorer, which
// is the zoomable plot of the forecasts. A picker is a legend of models that all the charts of a section share.
// `pageState`, from charts.js, holds the `models`, the `pickedModels`, and the `redraws` of the charts drawn so far.
// Tables work at once. Each chart is drawn only when it comes near the screen, so that a long page opens quickly.

// Fits the plots of a view that is shown again, since the window may have changed its size while they were hidden.
function resizePlots(view) {
  for (const plot of view.querySelectorAll(".js-plotly-plot")) Plotly.Plots.resize(plot);
}

// Shows the series `name` in every panel that has a view for each series, and tells the `seriesListeners`.
function chooseSeries(name) {
  document.getElementById("series").value = name;
  for (const label of document.querySelectorAll(".chosen-series")) label.textContent = name;
  for (const placeholder of document.querySelectorAll(".no-view")) {
    const views = [...placeholder.parentElement.querySelectorAll("[data-series]")];
    for (const view of views) view.hidden = view.dataset.series !== name;
    const shownView = views.find((view) => !view.hidden);
    placeholder.hidden = shownView !== undefined;
    if (shownView) resizePlots(shownView);
  }
  for (const listener of pageState.seriesListeners) listener(name);
}

// Makes a panel's tabs or drop-down list choose which of its views is shown.
function connectViewControl(control) {
  const views = [...control.closest(".panel").querySelectorAll(".view")];
  const buttons = [...control.querySelectorAll("button")];

  function showView(chosenIndex) {
    views.forEach((view, index) => {
      view.hidden = index !== chosenIndex;
    });
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === chosenIndex));
    resizePlots(views[chosenIndex]);
  }

  buttons.forEach((button, index) => {
    button.onclick = () => showView(index);
  });
  control.onchange = () => showView(control.selectedIndex);
}

// Underlines, in the navigation bar, the section that lies about a third of the way down the screen.
function highlightCurrentSection() {
  const observer = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      const link = document.querySelector(`nav a[href="#${target.id}"]`);
      link.ariaCurrent = isIntersecting ? "true" : null;
    }
  }, { rootMargin: "-30% 0px -69% 0px" }); // This leaves a thin strip of the screen, 30% from its top.
  document.querySelectorAll("section").forEach((section) => observer.observe(section));
}

// Returns a promise of the text that is embedded, compressed, in the element `id`.
function readEmbeddedText(id) {
  return decompress(document.getElementById(id).textContent).text();
}

// Returns a map from the node of each chart, forecast explorer and tree to the function that draws it.
// Each node holds the index of its data in `views`. This also links the dates in tables to the explorer.
function createDrawers(views) {
  const drawers = new Map();
  for (const node of document.querySelectorAll("[data-chart]")) {
    drawers.set(node, createChartDrawer(node, views[node.dataset.chart]));
  }
  for (const root of document.querySelectorAll("[data-explorer]")) {
    const explorer = new ForecastExplorer(root, views[root.dataset.explorer].series);
    drawers.set(root, () => explorer.redraw());
    for (const link of document.querySelectorAll("[data-day]")) {
      link.onclick = () => {
        explorer.centreOnDay(link.dataset.day, WEEK_MS);
      };
    }
  }
  for (const root of document.querySelectorAll("[data-tree]")) {
    const tree = new TreeView(root, views[root.dataset.tree]);
    drawers.set(root, () => tree.redraw());
  }
  return drawers;
}

// Draws a picker of models at the top of each section that has charts which follow one.
function drawModelPickers(views, drawers) {
  const nodes = [...document.querySelectorAll("[data-chart]")].filter(
    (node) => views[node.dataset.chart].uses_model_picker,
  );
  function redrawCharts() {
    for (const node of nodes) {
      const draw = drawers.get(node);
      if (pageState.redraws.has(draw)) draw(); // The others are drawn when they come near the screen.
    }
  }

  const colours = new Map(pageState.models.map((model) => [model, colourOf(model)]));
  const pickers = new Set(nodes.map((node) => node.closest("section").querySelector(".picker")));
  for (const picker of pickers) drawLegend(picker, colours, pageState.pickedModels, redrawCharts);
}

// Draws each node when it first comes near the screen, and all that are not hidden before the page is printed.
function drawWhenNeeded(drawers) {
  const observer = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      if (isIntersecting) drawNode(target);
    }
  }, { rootMargin: "300px" });

  function drawNode(node) {
    observer.unobserve(node);
    const draw = drawers.get(node);
    pageState.redraws.add(draw);
    draw();
  }

  for (const node of drawers.keys()) observer.observe(node);
  addEventListener("beforeprint", () => {
    for (const node of drawers.keys()) {
      const isShown = node.offsetParent !== null;
      if (isShown) drawNode(node);
    }
  });
}

// Unpacks the data and Plotly, which are embedded so that the page works offline, and sets up the views.
async function startScriptedViews() {
  const [dataText, plotlyScript] = await Promise.all(["packed-data", "packed-plotly"].map(readEmbeddedText));
  // `models` names every model, best first, and `shown` those that are picked at the start.
  const { models, shown, charts: views } = JSON.parse(dataText);

  // The table of series comes first, since it does not need Plotly, which is slow to load.
  for (const root of document.querySelectorAll("[data-series-table]")) {
    new SeriesTable(root, views[root.dataset.seriesTable]);
  }
  document.head.append(createElement("script", { textContent: plotlyScript }));

  pageState.models = models;
  pageState.pickedModels = new Set(shown);
  const drawers = createDrawers(views);
  drawModelPickers(views, drawers);
  drawWhenNeeded(drawers);
  // Plotly holds copies of the theme's colours, so a switch between light and dark needs a new drawing.
  matchMedia("(prefers-color-scheme: dark)").onchange = () => {
    drawModelPickers(views, drawers);
    pageState.redraws.forEach((redraw) => redraw());
  };
  document.body.dataset.ready = ""; // The browser tests wait for this.
}

document.querySelectorAll(".views").forEach(connectViewControl);
document.getElementById("series")?.addEventListener("change", ({ target }) => chooseSeries(target.value));
highlightCurrentSection();
startScriptedViews();
