function showStatement(number) {
  document.querySelectorAll(".statement")[number].scrollIntoView();
}

// Only the chosen statement is ever printed. It stays chosen, as a browser may lay the paper out
// again after it has said that printing is over.
function printStatement(button) {
  const chosen = button.closest(".statement");
  for (const statement of document.querySelectorAll(".statement")) {
    statement.classList.toggle("chosen", statement === chosen);
  }
  print();
}

function titleOf(statement) {
  return ["h2", ".period"].map((part) => statement.querySelector(part).textContent).join(", ");
}

function download(statement, suffix, type, content) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([content], { type }));
  link.download = `${titleOf(statement).replace(":", "")}.${suffix}`;
  link.click();
}

function saveStatement(button) {
  const statement = button.closest(".statement").cloneNode(true);
  const page = document.implementation.createHTMLDocument(titleOf(statement));
  page.head.prepend(...[...document.querySelectorAll("meta, style")].map((node) => node.cloneNode(true)));
  page.body.appendChild(page.createElement("main")).append(statement);
  statement.classList.add("chosen");
  statement.removeAttribute("data-xlsx");
  statement.querySelector(".actions").remove();
  download(statement, "html", "text/html", `<!doctype html>${page.documentElement.outerHTML}`);
}

function saveSpreadsheet(button) {
  const statement = button.closest(".statement");
  const bytes = Uint8Array.from(atob(statement.dataset.xlsx), (letter) => letter.charCodeAt(0));
  download(statement, "xlsx", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", bytes);
}
