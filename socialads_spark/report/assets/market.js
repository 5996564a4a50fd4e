const adRows = () => [...document.querySelectorAll("#market tbody tr")];
// A keyboard seldom gives the very space, joiner or accent that an id has.
const folded = (text) => text.normalize("NFKD").replace(/[\p{Cf}\p{M}]/gu, "").toLowerCase();
// What stands first in a cell, without the small print below it.
const mainText = (cell) => cell.firstChild.textContent;

function filterAds() {
  const wanted = folded(document.getElementById("find").value).trim();
  const kind = document.getElementById("kind").value;
  const rows = adRows();
  for (const row of rows) {
    const isOfKind = !kind || kind === row.dataset.status || kind === row.className;
    const text = folded(`${mainText(row.cells[0])}\n${row.cells[1].textContent}`);
    row.hidden = !(isOfKind && text.includes(wanted));
  }
  const listed = rows.filter((row) => !row.hidden).length;
  document.getElementById("listed").value =
    `${listed.toLocaleString("en")} of ${rows.length.toLocaleString("en")}`;
}

function sortAds(button) {
  const heading = button.parentElement;
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const { compare } = new Intl.Collator("en", { numeric: true });
  const cells = adRows().map((row) => row.cells[heading.cellIndex]);
  const order = (a, b) =>
    "key" in a.dataset ? a.dataset.key - b.dataset.key : compare(mainText(a), mainText(b));
  cells.sort((a, b) => sign * order(a, b));
  document.querySelector("#market tbody").replaceChildren(...cells.map((cell) => cell.parentElement));
}
