const adRows = () => [...document.querySelectorAll("#market tbody tr")];
// A keyboard seldom gives the very space, joiner or accent that an id has.
const folded = (text) => text.normalize("NFKD").replace(/[\p{Cf}\p{M}]/gu, "").toLowerCase();

function filterAds() {
  const wanted = folded(document.getElementById("find").value).trim();
  const kind = document.getElementById("kind").value;
  const rows = adRows();
  for (const row of rows) {
    const isOfKind = !kind || kind === row.dataset.status || kind === row.className;
    const text = folded([...row.querySelectorAll(".found")].map((part) => part.textContent).join("\n"));
    row.hidden = !(isOfKind && text.includes(wanted));
  }
  const listed = rows.filter((row) => !row.hidden).length;
  document.getElementById("listed").value =
    `${listed.toLocaleString("en")} of ${rows.length.toLocaleString("en")}`;
}

// Each row has one element for each button, which holds its number as a key, or else its text.
function sortAds(button) {
  const sign = button.parentElement.ariaSort === "ascending" && button.ariaPressed === "true" ? -1 : 1;
  for (const other of document.querySelectorAll("#market thead button")) {
    other.ariaPressed = other === button;
    other.parentElement.ariaSort = null;
  }
  button.parentElement.ariaSort = sign > 0 ? "ascending" : "descending";
  const { compare } = new Intl.Collator("en", { numeric: true });
  const cells = adRows().map((row) => [row, row.querySelector(`[data-of="${button.textContent}"]`)]);
  const difference = (a, b) =>
    "key" in a.dataset ? a.dataset.key - b.dataset.key : compare(a.textContent, b.textContent);
  // Ads that lack a figure come last in either direction.
  const order = (a, b) => (a && b ? sign * difference(a, b) : !a - !b);
  cells.sort(([, a], [, b]) => order(a, b));
  document.querySelector("#market tbody").replaceChildren(...cells.map(([row]) => row));
}
