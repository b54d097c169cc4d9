// The table of every series of a fleet (a study of many series), which can be searched, filtered by flag and sorted.
// A flag is a reason for attention, such as "Late data", and its tone is the colour of its badge. A row's `flags` are
// indices into the table's list of flags, and its `figures` are numbers such as errors, or null.
// Its data is a `SeriesTable` of forecasting/report/blocks.py. Only one page of rows is in the document at a time.
// `createElement(tag, properties, ...children)` comes from charts.js, and `chooseSeries` from page.js.

const ROWS_PER_PAGE = 15;
const NAME_COLUMN = 0;
const FLAGS_COLUMN = 1; // Sorting by this keeps the rows' own order, which has the most urgent first.
const FIRST_FIGURE_COLUMN = 2;
const ANY_FLAG = -1;

// This order puts "m2" before "m10".
const compareNames = new Intl.Collator("en", { numeric: true }).compare;

// Quotes a series' name for a POSIX shell, unless it is plain, so that the command which is shown can be pasted.
function quoteForShell(text) {
  return /^[\w.,:/+=-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

// Whole and large numbers get no decimals, small ones two significant digits, and all others two decimals.
function formatFigure(value) {
  if (value === null) return "–";
  const size = Math.abs(value);
  if (Number.isInteger(value) || size >= 1000) return value.toLocaleString("en", { maximumFractionDigits: 0 });
  if (size < 0.1) return value.toLocaleString("en", { maximumSignificantDigits: 2 });
  return value.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
}

class SeriesTable {
  // `root` is the markup from page.html. `data` is like this, where `plotted` names the series that have curves:
  //   { headings: ["MAPE"], rows: [["m1", [0], "", 2.5]], flags: [["Late data", "warn"]], plotted: ["m1"],
  //     plot_command: "rollcast report runs/town --series=" }
  constructor(root, data) {
    this.root = root;
    this.rows = data.rows.map(([name, flags, skipReason, ...figures]) => ({ name, flags, skipReason, figures }));
    this.flags = data.flags.map(([name, tone]) => ({ name, tone }));
    this.data = data;
    this.searchInput = root.querySelector("[name=search]");
    this.flagSelect = root.querySelector("[name=flag]");
    this.firstShownRow = 0;
    this.sortColumn = FLAGS_COLUMN;
    this.isAscending = true;

    this.offerFlags();
    this.addHeadings(["Series", "Attention", ...data.headings]);
    this.searchInput.oninput = () => this.refresh();
    this.flagSelect.onchange = () => this.refresh();
    for (const button of root.querySelectorAll("[data-turn]")) {
      // `turn` is -1 for the previous page, and 1 for the next.
      button.onclick = () => this.showPage(this.firstShownRow + button.dataset.turn * ROWS_PER_PAGE);
    }
    this.refresh();
  }

  // Fills the filter with each flag that some series has, and its count.
  offerFlags() {
    this.flagSelect.append(new Option(`All (${formatFigure(this.rows.length)})`, ANY_FLAG));
    this.flags.forEach(({ name }, flag) => {
      const count = this.rows.filter((row) => row.flags.includes(flag)).length;
      if (count) this.flagSelect.append(new Option(`${name} (${formatFigure(count)})`, flag));
    });
  }

  addHeadings(titles) {
    this.headings = titles.map((title, column) => {
      const button = createElement("button", { onclick: () => this.sortBy(column) }, title);
      const className = column >= FIRST_FIGURE_COLUMN ? "number" : "";
      return createElement("th", { scope: "col", className }, button);
    });
    this.root.querySelector("thead").append(createElement("tr", {}, ...this.headings));
  }

  // The first click on a column of figures puts the largest first. Other columns start in ascending order.
  // A second click on the same column reverses the order.
  sortBy(column) {
    this.isAscending = column === this.sortColumn ? !this.isAscending : column < FIRST_FIGURE_COLUMN;
    this.sortColumn = column;
    this.refresh();
  }

  // Applies the search, the filter and the sorting, and shows the first page.
  refresh() {
    const searchText = this.searchInput.value.trim().toLowerCase();
    const flag = Number(this.flagSelect.value);
    this.matchingRows = this.rows.filter(
      (row) => row.name.toLowerCase().includes(searchText) && (flag === ANY_FLAG || row.flags.includes(flag)),
    );
    this.sortMatchingRows();

    const order = this.isAscending ? "ascending" : "descending";
    this.headings.forEach((heading, column) => {
      heading.ariaSort = column === this.sortColumn ? order : null;
    });
    this.showPage(0);
  }

  // Missing figures come last in either direction.
  sortMatchingRows() {
    const direction = this.isAscending ? 1 : -1;
    if (this.sortColumn === NAME_COLUMN) {
      this.matchingRows.sort((a, b) => direction * compareNames(a.name, b.name));
    } else if (this.sortColumn === FLAGS_COLUMN) {
      if (!this.isAscending) this.matchingRows.reverse();
    } else {
      const index = this.sortColumn - FIRST_FIGURE_COLUMN;
      this.matchingRows.sort((a, b) => {
        const first = a.figures[index];
        const second = b.figures[index];
        if (first === second) return 0;
        if (first === null) return 1;
        if (second === null) return -1;
        return direction * (first - second);
      });
    }
  }

  // Shows the page that starts at the matching row `first`, unless that lies beyond either end.
  showPage(first) {
    const total = this.matchingRows.length;
    if (first < 0 || first >= Math.max(total, 1)) return;
    this.firstShownRow = first;
    const rows = this.matchingRows.slice(first, first + ROWS_PER_PAGE);
    const position = `${formatFigure(first + 1)} to ${formatFigure(first + rows.length)} of ${formatFigure(total)}`;
    this.root.querySelector("output").value = rows.length ? position : "No series";
    this.root.querySelector("tbody").replaceChildren(...rows.map((row) => this.createRow(row)));
  }

  // A series' name is a button that plots it. A skipped series has no forecast, so its name is plain text.
  createRow({ name, flags, skipReason, figures }) {
    const onclick = () => plotSeries(name, this.data, this.root.querySelector(".caption"));
    const label = skipReason ? name : createElement("button", { onclick }, name);
    const badges = flags.map((flag) => {
      return createElement("span", { className: `badge ${this.flags[flag].tone}` }, this.flags[flag].name);
    });
    const reason = createElement("span", { className: "note" }, skipReason);
    const flagsCell = createElement("td", { className: "flags" }, ...badges, reason);
    // A phone has no room for that column beside the figures, and shows this copy below the name.
    const flagsBelowName = createElement("div", { className: "phone-only" }, ...flagsCell.cloneNode(true).childNodes);
    return createElement(
      "tr",
      {},
      createElement("th", { scope: "row" }, label, flagsBelowName),
      flagsCell,
      ...figures.map((figure) => createElement("td", { className: "number" }, formatFigure(figure))),
    );
  }
}

// Chooses the series for the whole page, and scrolls to its forecast.
// If the page has no curves for it, the command that adds them replaces the text of `caption`. `view` is the
// data of a table or a tree, with the series that are `plotted` and the `plot_command`.
function plotSeries(name, view, caption) {
  if (!view.plotted.includes(name)) {
    const command = createElement("code", {}, view.plot_command + quoteForShell(name));
    caption.replaceChildren(`To plot ${name}, run `, command, " and load this page again.");
    caption.scrollIntoView({ block: "nearest" });
    return;
  }
  chooseSeries(name);
  document.querySelector("#forecast, #forecasts").scrollIntoView(); // The nightly page's section, or a backtest's.
}
