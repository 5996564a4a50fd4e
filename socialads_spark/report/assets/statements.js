function showStatement(number) {
  document.querySelectorAll(".statement")[number].scrollIntoView();
}

function printStatement(button) {
  const statement = button.closest(".statement");
  statement.classList.add("printed");
  addEventListener("afterprint", () => statement.classList.remove("printed"), { once: true });
  print();
}

function download(statement, suffix, type, text) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type }));
  link.download = `statement ${statement.querySelector("h2").textContent}.${suffix}`;
  link.click();
}

function saveStatement(button) {
  const statement = button.closest(".statement");
  const page = document.implementation.createHTMLDocument(statement.querySelector("h2").textContent);
  page.head.prepend(...[...document.querySelectorAll("head meta, head style")].map((n) => n.cloneNode(true)));
  page.body.appendChild(page.createElement("main")).append(statement.cloneNode(true));
  page.querySelector(".actions").remove();
  download(statement, "html", "text/html", `<!doctype html>${page.documentElement.outerHTML}`);
}

// A spreadsheet would run text that begins like a formula, and turn 007 or 1-2 into a value.
function asText(text) {
  const guarded = /^\s*[=+\-@\d.＝＋－＠]/.test(text) ? `'${text}` : text;
  return `"${guarded.replaceAll('"', '""')}"`;
}

function saveSpreadsheet(button) {
  const statement = button.closest(".statement");
  const lines = [...statement.querySelectorAll("thead tr, tbody tr")].map((row) =>
    [...row.cells].map((cell) => cell.dataset.cell ?? asText(cell.textContent)).join(","),
  );
  download(statement, "csv", "text/csv", `\ufeff${lines.join("\r\n")}\r\n`);
}
