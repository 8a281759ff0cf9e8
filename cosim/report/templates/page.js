"use strict";
const NARROW_PX = 520;
const LEGEND_PX = 50; // two rows
const CONFIG = { responsive: true, displayModeBar: false, showTips: false };

function element(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

// An HTML slider works with keys and fingers, and with thousands of positions. Plotly's does not.
function addSlider(plot, slider) {
  const input = element("input", { type: "range", min: 0, max: slider.steps.length - 1 });
  input.value = slider.active ?? 0;
  input.setAttribute("aria-label", "Step");
  const label = element("output");
  const show = () => {
    const step = slider.steps[input.valueAsNumber];
    label.textContent = (slider.currentvalue?.prefix ?? "") + step.label;
    return Plotly[step.method](plot, ...structuredClone(step.args));
  };
  const button = (text, title, by) =>
    element("button", { textContent: text, title, onclick: () => (input.stepUp(by), show()) });
  input.oninput = show;
  const row = element("div", { className: "slider" });
  row.append(button("\u2039", "Earlier", -1), input, button("\u203a", "Later", 1), label);
  plot.before(row);
  return show();
}

function followsTime(plot) {
  return plot.layout?.xaxis?.type === "date" && !plot.parentNode.querySelector(".slider");
}

// Plotly.update raises no relayout event, so the copies made here do not spread again.
function shareZoom(source, change) {
  const keys = Object.keys(change);
  const reset = keys.some((key) => /^xaxis\d*\.autorange$/.test(key));
  if (!reset && !keys.some((key) => /^xaxis\d*\.range\[0\]$/.test(key))) return;
  for (const plot of document.querySelectorAll(".plot")) {
    if (plot === source || !followsTime(plot)) continue;
    const zoom = {};
    for (const axis of Object.keys(plot.layout).filter((key) => key.startsWith("xaxis"))) {
      if (reset) zoom[`${axis}.autorange`] = true;
      else zoom[`${axis}.range`] = [...source.layout.xaxis.range];
    }
    Plotly.update(plot, {}, zoom);
  }
}

async function draw(card) {
  const plot = card.querySelector(".plot");
  const chosen = card.querySelector("select")?.selectedIndex ?? 0;
  const { data, layout } = JSON.parse(card.querySelectorAll("script")[chosen].textContent);
  const slider = layout.sliders?.[0];
  delete layout.sliders;
  const height = layout.height ?? 400;
  delete layout.height; // the card sets it, so that two side by side end together
  if (plot.clientWidth < NARROW_PX) {
    layout.font = { ...layout.font, size: 11 };
    layout.margin = { ...layout.margin, l: 40, r: 6 };
    for (const bar of data.map((trace) => trace.marker?.colorbar).filter(Boolean)) {
      Object.assign(bar, { orientation: "h", y: -0.14, yanchor: "top" });
      bar.title = { ...bar.title, side: "bottom" };
    }
    layout.dragmode = false; // so that a finger scrolls the page
  }
  card.querySelector(".slider")?.remove();
  await Plotly.newPlot(plot, data, layout, CONFIG);
  // A legend of many rows makes the chart taller, and not its panels flatter.
  const legend = plot.querySelector(".legend .bg")?.height.baseVal.value ?? 0;
  const needed = `${Math.round(height + Math.max(legend - LEGEND_PX, 0))}px`;
  if (plot.style.minHeight !== needed) {
    plot.style.minHeight = needed;
    await Plotly.relayout(plot, { autosize: true });
  }
  if (slider) await addSlider(plot, slider);
  if (followsTime(plot)) plot.on("plotly_relayout", (change) => shareZoom(plot, change));
}

async function choose(label) {
  for (const menu of document.querySelectorAll(".card select")) {
    if (![...menu.options].some((option) => option.value === label)) continue;
    menu.value = label;
    await draw(menu.closest(".card"));
  }
}

function save(card, format) {
  const plot = card.querySelector(".plot");
  const size = { width: 900, height: plot.clientHeight, scale: format === "png" ? 3 : 1 };
  return Plotly.downloadImage(plot, { format, filename: card.id, ...size });
}

(async () => {
  for (const card of document.querySelectorAll("figure.card")) {
    card.querySelector("select")?.addEventListener("change", (event) => choose(event.target.value));
    for (const button of card.querySelectorAll(".save button")) {
      button.onclick = () => save(card, button.dataset.format);
    }
    await draw(card).catch(console.error); // the other charts are still drawn
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "true";
})();
