const [ink, muted, pale] = ["#1c2733", "#5b6876", "#c5ced9"];
const axisStyle = {
  title: { font: { size: 12, color: muted }, standoff: 10 },
  tickfont: { color: muted },
  ticklabelstandoff: 6,
  gridcolor: "#e8ecf1",
  zerolinecolor: pale,
  rangemode: "tozero",
  automargin: true,
};
const template = {
  data: { bar: [{ width: 0.62, cliponaxis: false }], scatter: [{ cliponaxis: false }] },
  layout: {
    font: { family: "system-ui, sans-serif", size: 12, color: ink },
    margin: { l: 10, r: 16, t: 24, b: 16 },
    showlegend: false,
    hoverlabel: { bgcolor: "white", bordercolor: pale, font: { color: ink } },
    xaxis: axisStyle,
    yaxis: axisStyle,
  },
};

function drawCharts(figures) {
  const config = {
    responsive: true,
    displaylogo: false,
    // Listed in full, because plotly's own list may hold buttons that upload the chart.
    modeBarButtons: [["resetScale2d", "toImage"]],
  };
  return Promise.all(
    Object.entries(figures).map(([id, { data, layout }]) =>
      Plotly.newPlot(id, data, { ...layout, template }, config),
    ),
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
