// The view of a hierarchy, which shows one parent at a time with its children, and leads down and up by clicks.
// Its data is a `TreeView` of forecasting/report/blocks.py. A series' first figure is its share of its parent, in
// percent, and sorts the children. `createElement` and `createChartDrawer` come from charts.js, and `formatFigure` and
// `plotSeries` from series_table.js.

const MAX_CHILDREN_LISTED = 50;
const MAX_CHILDREN_DRAWN = 6;

class TreeView {
  // `root` is the markup from page.html. `data` is like this, where a top's parent is null:
  //   { headings: ["Share %"], rows: [["F1", null, 100], ["m1", "F1", 60]], plotted: ["F1"],
  //     plot_command: "rollcast report runs/town --series=", times: ["2024-01-01 00:00"], curves: [["F1", [5]]] }
  constructor(root, data) {
    this.root = root;
    this.data = data;
    this.curves = new Map(data.curves);
    this.nodes = new Map(data.rows.map(([name, parent, ...figures]) => [name, { name, parent, figures }]));
    this.children = new Map();
    for (const node of this.nodes.values()) {
      if (!this.children.has(node.parent)) this.children.set(node.parent, []);
      this.children.get(node.parent).push(node);
    }
    for (const siblings of this.children.values()) siblings.sort((a, b) => this.shareOf(b) - this.shareOf(a));

    const tops = this.children.get(null);
    this.hasOneTop = tops.length === 1;
    const titles = ["Series", ...data.headings, ""];
    const headings = titles.map((title, column) => {
      return createElement("th", { scope: "col", className: column ? "number" : "" }, title);
    });
    root.querySelector("thead").append(createElement("tr", {}, ...headings));
    this.open(this.hasOneTop ? tops[0].name : null);
  }

  shareOf(node) {
    return node.figures[0] ?? -Number.MAX_VALUE;
  }

  // Shows the parent `name` with its children. With null, it shows all tops.
  open(name) {
    this.openName = name;
    const children = this.children.get(name);
    const rows = children.slice(0, MAX_CHILDREN_LISTED).map((child) => this.createRow(child, name !== null));
    if (name !== null) rows.unshift(this.createRow(this.nodes.get(name), false));
    this.root.querySelector("tbody").replaceChildren(...rows);
    this.root.querySelector(".path").replaceChildren(...this.createPath(name));
    this.root.querySelector(".caption").replaceChildren(this.describeChildren(name, children));
    this.redraw();
  }

  // Returns the way from the top down to `name`, with a button for each ancestor.
  createPath(name) {
    const names = [];
    for (let step = name; step !== null; step = this.nodes.get(step).parent) names.unshift(step);
    if (!this.hasOneTop) names.unshift(null);
    return names.flatMap((step) => {
      const label = step ?? "All";
      if (step === name) return [createElement("b", {}, label)];
      return [createElement("button", { onclick: () => this.open(step) }, label), " › "];
    });
  }

  // A child that has children of its own is a button that opens it. Only a child shows its share.
  createRow(node, isChild) {
    const childCount = this.children.get(node.name)?.length;
    const canOpen = childCount && node.name !== this.openName;
    const label = canOpen ? createElement("button", { onclick: () => this.open(node.name) }, node.name) : node.name;
    const count = createElement("span", { className: "note" }, canOpen ? ` › ${formatFigure(childCount)}` : "");
    const cells = node.figures.map((figure, column) => {
      return createElement("td", { className: "number" }, column || isChild ? formatFigure(figure) : "");
    });
    const onclick = () => plotSeries(node.name, this.data, this.root.querySelector(".caption"));
    const hasFigures = node.figures.some((figure) => figure !== null);
    return createElement(
      "tr",
      { className: isChild ? "child" : "" },
      createElement("th", { scope: "row" }, label, count),
      ...cells,
      createElement("td", {}, hasFigures ? createElement("button", { onclick }, "Plot") : ""),
    );
  }

  describeChildren(name, children) {
    const sentences = [];
    if (children.length > MAX_CHILDREN_LISTED) {
      sentences.push(`These are the first ${MAX_CHILDREN_LISTED} of ${formatFigure(children.length)} children.`);
    }
    const rest = 100 - children.reduce((sum, child) => sum + (child.figures[0] ?? 0), 0);
    if (name !== null && Math.abs(rest) >= 0.5 && children.some((child) => child.figures[0] !== null)) {
      sentences.push(`The other ${rest.toFixed(1)}% belongs to no child with a forecast, as losses do.`);
    }
    if (children.some((child) => this.children.has(child.name))) sentences.push("Click a name to go down.");
    return sentences.join(" ");
  }

  // Draws the open parent and its first children, if the page has their curves.
  redraw() {
    const plot = this.root.querySelector(".plot");
    if (!plot) return;
    const names = this.children.get(this.openName).slice(0, MAX_CHILDREN_DRAWN).map((child) => child.name);
    const lines = [[this.openName, "ink"], ...names.map((name, index) => [name, index])];
    const traces = lines
      .filter(([name]) => this.curves.has(name))
      .map(([name, colour]) => ({ name, colour, x: this.data.times, y: this.curves.get(name) }));
    plot.hidden = !traces.length;
    plot.previousElementSibling.replaceChildren();
    const chart = { traces, x_type: "date", y_type: "linear", x_title: "", y_title: "", guides: [], from_zero: true };
    if (traces.length) createChartDrawer(plot, chart)();
  }
}
