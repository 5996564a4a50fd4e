function drawCharts(figures) {
  const config = {
    responsive: true,
    displaylogo: false,
    // Listed in full, because plotly's own list may hold buttons that upload the chart.
    modeBarButtons: [["resetScale2d", "toImage"]],
  };
  return Promise.all(
    Object.entries(figures).map(([id, { data, layout }]) => Plotly.newPlot(id, data, layout, config)),
  );
}

function showGainCurve(choice) {
  const chart = document.getElementById("gains");
  const visible = chart.data.map((_, index) => choice === "all" || index === Number(choice));
  Plotly.update(chart, { visible }, { "xaxis.autorange": true, "yaxis.autorange": true });
}

function showTopSeeds(choice, count) {
  document.querySelectorAll("#top-seeds tbody tr").forEach((row, index) => {
    row.hidden = choice === "all" ? index >= count : row.dataset.ad !== choice;
  });
}
