// Wires the page up. Tables work at once; each chart is drawn when it comes near the screen.

function wireViews(control) {
  const views = [...control.closest(".panel").querySelectorAll(".view")];
  const buttons = [...control.querySelectorAll("button")];
  const choose = (chosen) => {
    views.forEach((view, place) => (view.hidden = place !== chosen));
    buttons.forEach((button, place) => button.setAttribute("aria-pressed", place === chosen));
    const drawn = views[chosen].querySelector(".js-plotly-plot");
    if (drawn) Plotly.Plots.resize(drawn);
  };
  buttons.forEach((button, place) => (button.onclick = () => choose(place)));
  control.onchange = () => choose(control.selectedIndex);
}

function followSections() {
  const observer = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      const link = document.querySelector(`nav a[href="#${target.id}"]`);
      link.ariaCurrent = isIntersecting ? "true" : null;
    }
  }, { rootMargin: "-30% 0px -69% 0px" });
  document.querySelectorAll("section").forEach((section) => observer.observe(section));
}

async function start() {
  const [data, plotly] = await Promise.all(
    ["data", "plotly"].map(async (id) => (await unpack(document.getElementById(`packed-${id}`).textContent)).text()),
  );
  const { models, shown, charts } = JSON.parse(data);
  for (const root of document.querySelectorAll("[data-roll]")) new Roll(root, charts[root.dataset.roll]);
  document.head.append(element("script", { textContent: plotly }));
  Object.assign(page, { models, shown: new Set(shown) });

  const waiting = new Map(), shared = new Set(), pickers = new Set();
  for (const node of document.querySelectorAll("[data-chart]")) {
    const chart = charts[node.dataset.chart], drawer = chartDrawer(node, chart);
    waiting.set(node, drawer);
    if (chart.shared) {
      shared.add(drawer);
      pickers.add(node.closest("section").querySelector(".picker"));
    }
  }
  for (const root of document.querySelectorAll("[data-explorer]")) {
    const explorer = new Explorer(root, charts[root.dataset.explorer].series);
    waiting.set(root, () => explorer.redraw());
    for (const link of document.querySelectorAll("[data-day]")) link.onclick = () => void explorer.showDay(link.dataset.day);
  }

  const redrawShared = () => page.redraws.forEach((redraw) => shared.has(redraw) && redraw());
  const drawPickers = () => {
    const colours = new Map(models.map((name) => [name, colourOf(name)]));
    pickers.forEach((picker) => drawLegend(picker, colours, page.shown, redrawShared));
  };
  const reveal = (node) => {
    observer.unobserve(node);
    page.redraws.add(waiting.get(node));
    waiting.get(node)();
  };
  const observer = new IntersectionObserver(
    (entries) => entries.forEach(({ target, isIntersecting }) => isIntersecting && reveal(target)),
    { rootMargin: "300px" },
  );
  drawPickers();
  waiting.forEach((_, node) => observer.observe(node));
  addEventListener("beforeprint", () => waiting.forEach((_, node) => node.offsetParent && reveal(node)));
  matchMedia("(prefers-color-scheme: dark)").onchange = () => {
    drawPickers();
    page.redraws.forEach((redraw) => redraw());
  };
  document.body.dataset.ready = "";
}

document.querySelectorAll(".views").forEach(wireViews);
followSections();
start();
