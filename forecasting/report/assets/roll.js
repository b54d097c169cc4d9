// The table of every series. Only one page of it is in the document at a time.

const PAGE_ROWS = 15;
const inOrder = new Intl.Collator("en", { numeric: true }).compare;
const shellWord = (text) => (/^[\w.,:/+=-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
const figure = (value) => value === null ? "–"
  : value.toLocaleString("en", Number.isInteger(value) || Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 }
    : Math.abs(value) >= 0.1 ? { minimumFractionDigits: 2, maximumFractionDigits: 2 } : { maximumSignificantDigits: 2 });

class Roll {
  constructor(root, roll) {
    Object.assign(this, roll, { root, first: 0, column: 1, sign: 1 });
    [this.search, this.flag] = root.querySelectorAll("[name]");
    const counts = this.flags.map((_, flag) => this.rows.filter((row) => row[1].includes(flag)).length);
    this.flag.append(
      new Option(`All (${figure(this.rows.length)})`, -1),
      ...this.flags.flatMap(([name], flag) => (counts[flag] ? [new Option(`${name} (${figure(counts[flag])})`, flag)] : [])),
    );
    this.search.oninput = this.flag.onchange = () => this.choose();
    for (const button of root.querySelectorAll("[data-turn]")) button.onclick = () => this.show(this.first + button.dataset.turn * PAGE_ROWS);
    // The row's place of each heading. The flags' column keeps the order of urgency.
    const places = [0, 1, ...this.head.map((_, place) => place + 3)];
    this.headings = ["Series", "Attention", ...this.head].map((name, at) => {
      const button = element("button", { onclick: () => this.sort(places[at]) }, name);
      return Object.assign(element("th", { scope: "col", className: at > 1 ? "n" : "" }, button), { place: places[at] });
    });
    root.querySelector("thead").append(element("tr", {}, ...this.headings));
    this.choose();
  }

  sort(column) {
    this.sign = column === this.column ? -this.sign : column > 1 ? -1 : 1;
    this.column = column;
    this.choose();
  }

  choose() {
    const { column, sign } = this, text = this.search.value.trim().toLowerCase(), flag = Number(this.flag.value);
    this.chosen = this.rows.filter((row) => row[0].toLowerCase().includes(text) && (flag < 0 || row[1].includes(flag)));
    if (column === 0) this.chosen.sort((a, b) => sign * inOrder(a[0], b[0]));
    else if (column > 1) this.chosen.sort((a, b) => (a[column] === null) - (b[column] === null) || sign * (a[column] - b[column]));
    else if (sign < 0) this.chosen.reverse();
    for (const heading of this.headings) heading.ariaSort = heading.place !== column ? null : sign > 0 ? "ascending" : "descending";
    this.show(0);
  }

  show(first) {
    if (first < 0 || first >= Math.max(this.chosen.length, 1)) return;
    this.first = first;
    const rows = this.chosen.slice(first, first + PAGE_ROWS);
    this.root.querySelector("output").value = rows.length ? `${figure(first + 1)} to ${figure(first + rows.length)} of ${figure(this.chosen.length)}` : "No series";
    this.root.querySelector("tbody").replaceChildren(...rows.map(([name, flags, note, ...numbers]) => element(
      "tr", {},
      element("th", { scope: "row" }, note ? name : element("button", { onclick: () => this.plot(name) }, name)),
      element("td", { className: "flags" },
        ...flags.map((flag) => element("span", { className: `badge ${this.flags[flag][1]}` }, this.flags[flag][0])),
        element("span", { className: "note" }, note)),
      ...numbers.map((value) => element("td", { className: "n" }, figure(value))),
    )));
  }

  plot(name) {
    if (!this.plotted.includes(name)) {
      const caption = this.root.querySelector(".caption");
      caption.replaceChildren("To plot it, run ", element("code", {}, this.command + shellWord(name)), " and load this page again.");
      return caption.scrollIntoView({ block: "nearest" });
    }
    for (const choice of document.querySelectorAll('.views option, .views button, [name="series"] option')) {
      if (choice.textContent !== name) continue;
      if (choice.tagName === "BUTTON") choice.click();
      else {
        choice.selected = true;
        choice.parentElement.dispatchEvent(new Event("change"));
      }
    }
    document.querySelector("#forecast, #forecasts").scrollIntoView();
  }
}
