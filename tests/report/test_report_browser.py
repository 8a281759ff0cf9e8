"""The page and the pictures, in a real browser."""

import sys
from contextlib import contextmanager, suppress

import pytest
from playwright.sync_api import TimeoutError, sync_playwright

import cosim
from cosim.report.writing import write_report

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
LAPTOP, PHONE, COLUMN = 1280, 375, 380
COLLISIONS = """plots => plots.flatMap(plot => {
    const frame = plot.getBoundingClientRect(), found = [];
    const labels = [...plot.querySelectorAll("svg text")]
        .filter(text => text.textContent.trim() && getComputedStyle(text).opacity !== "0")
        .map(text => [text.textContent, text.getBoundingClientRect()])
        .filter(([, box]) => box.width);
    const shared = (a, b, low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]);
    labels.forEach(([name, a], place) => {
        if (shared(a, frame, "left", "right") < a.width - 2) found.push([name, "cut off"]);
        if (shared(a, frame, "top", "bottom") < a.height - 3) found.push([name, "cut off"]);
        for (const [other, b] of labels.slice(0, place)) {
            const meet = shared(a, b, "left", "right") > 1 && shared(a, b, "top", "bottom") > 3;
            if (meet) found.push([name, other]);
        }
    });
    return found.map(pair => [plot.parentNode.id, ...pair]);
})"""


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@contextmanager
def opened(browser, results, width=LAPTOP):
    """On leaving: every chart was drawn and fits, and nothing was logged or fetched."""
    path, noise = results.folder / "report.html", []
    address = (path if path.exists() else write_report(results)).as_uri()
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    page.on("console", lambda message: noise.append(message.text))
    page.on("pageerror", lambda error: noise.append(error))
    page.on("request", lambda sent: sent.url.startswith((address, "blob:")) or noise.append(sent))
    page.goto(address)
    with suppress(TimeoutError):  # what the page logged says more
        page.wait_for_selector("body[data-drawn]", timeout=60_000)
    assert page.locator("body[data-drawn]").count(), noise
    yield page
    charts = page.locator("figure").count()
    assert charts and page.locator("figure:has(.trace)").count() == charts
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    drawing_shares = "all => all.map(plot => plot._fullLayout._size.w / plot.clientWidth)"
    assert min(page.locator(".plot").evaluate_all(drawing_shares)) > 0.5
    assert not noise
    page.close()


def drawn(page, chart, what="path.js-line", attribute="d"):
    shapes = page.locator(f"#{chart} .cartesianlayer {what}")
    return shapes.evaluate_all(f"all => all.map(shape => shape.getAttribute('{attribute}'))")


@pytest.fixture(scope="module")
def page(browser, tiny):
    with opened(browser, tiny) as page:
        yield page


def test_the_slider_moves_the_plan_and_leaves_what_happened(page, tiny):
    before = drawn(page, "horizon")
    page.locator("#horizon input").fill("4")
    page.locator("#horizon input").press("ArrowRight")
    after = drawn(page, "horizon")
    assert before[0] != after[0] and before[-1] == after[-1]
    assert page.inner_text("#horizon output") == "Plan of step 5, 2023-07-10 12:30"
    shown_kw = page.evaluate("document.querySelector('#horizon .plot').data[1].y")
    planned_kw = tiny.plans.query("step == 5")["upper_kw"].tolist()
    assert shown_kw[:-1] == pytest.approx(planned_kw, abs=1e-3)


def test_the_maps_slider_recolours_the_buses(page):
    before = drawn(page, "map", "path.point", "style")
    page.locator("#map input").fill("0")
    assert drawn(page, "map", "path.point", "style") != before


def test_a_hostile_device_name_stays_text(page, hostile):
    legend = "".join(page.locator("#states .legendtext").all_text_contents())
    assert hostile.replace(" ", "") in legend.replace(" ", "")  # it is wrapped
    page.evaluate("""() => {
        const plot = document.querySelector('#map .plot');
        const curveNumber = plot.data.findIndex(trace => trace.name === 'Storage');
        Plotly.Fx.hover(plot, [{curveNumber, pointNumber: 0}]);
    }""")
    assert hostile in page.locator("#map .hovertext").text_content()
    assert page.evaluate("window.hacked") is None
    assert page.locator("img").count() == 0


def test_zooming_one_chart_zooms_the_others(page):
    time_range = "id => document.querySelector(`#${id} .plot`).layout.xaxis.range"
    before, area = page.evaluate(time_range, "voltages"), page.locator("#interval .nsewdrag").first
    area.scroll_into_view_if_needed()
    x, y = area.bounding_box()["x"], area.bounding_box()["y"] + 150
    page.mouse.move(x + 200, y)
    page.mouse.down()
    page.mouse.move(x + 400, y, steps=3)
    page.mouse.up()
    page.locator("#voltages .xtick, #voltages .x2tick").get_by_text("10:00").wait_for(
        state="detached"
    )
    assert before != page.evaluate(time_range, "voltages") == page.evaluate(time_range, "interval")


def test_a_chart_saves_from_the_page(page):
    with page.expect_download() as download:
        page.click("#interval button[data-format=svg]")
    assert "Import (kW)" in download.value.path().read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_menus_switch_feeder_together_on_a_phone(browser, td):
    with opened(browser, td, PHONE) as page:
        before, label = drawn(page, "voltages"), f"Feeder {td.steps['feeder'].iloc[-1]}"
        page.select_option("#interval select", label)
        page.wait_for_selector(f"#inputs .plot :text('{label}')")
        assert drawn(page, "voltages") != before
        assert page.locator("#dispatch").count() == 1
        assert page.locator(".plot").evaluate_all(COLLISIONS) == []


def test_no_label_meets_another_in_a_journals_column(browser, tiny):
    with opened(browser, tiny, COLUMN) as page:
        assert page.locator("#import .plot").bounding_box()["width"] <= 340
        assert page.locator(".plot").evaluate_all(COLLISIONS) == []


def test_a_comparison_opens_cleanly_in_a_journals_column(browser, tiny, linear, hostile):
    with pytest.warns(cosim.CosimWarning):
        results = cosim.compare({hostile: tiny, "a run with a rather long name": linear})
    with opened(browser, results, COLUMN) as page:
        assert hostile in page.inner_text("body") and page.locator("img").count() == 0
        assert page.locator(".plot").evaluate_all(COLLISIONS) == []


STUDIES = {
    "flex": lambda keys: cosim.flex(cosim.load_scenario("tiny", keys), verify=2),
    "validate": lambda keys: cosim.validate(cosim.load_scenario("tiny", keys), samples=5),
    "sweep": lambda keys: cosim.sweep(
        "tiny", {"pv.0.name": [keys["name"] + "2"]}, overrides=keys, workers=1
    ),
}


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.slow
def test_the_other_studies_pages_open_cleanly(browser, hostile, study):
    changes = {"time.steps": 2, "name": hostile, "storage.0.name": hostile}
    with opened(browser, STUDIES[study](changes), PHONE) as page:
        assert hostile in page.inner_text("body")
        assert page.locator("img").count() == 0


def test_a_chart_saves_for_print_with_no_address_in_reach(tiny, tmp_path, chromium, monkeypatch):
    import choreographer.browser_async
    from kaleido import PageGenerator

    commands, pages = [], []
    popen, generate = choreographer.browser_async.subprocess.Popen, PageGenerator.generate_index
    monkeypatch.setattr(
        "subprocess.Popen", lambda cli, **more: commands.append(cli) or popen(cli, **more)
    )
    monkeypatch.setattr(
        PageGenerator, "generate_index", lambda *a: pages.append(generate(*a)) or pages[-1]
    )
    monkeypatch.setenv("BROWSER_PATH", chromium)
    text = tiny.save_plot("horizon", tmp_path / "new/plan.svg").read_text(encoding="utf-8")
    assert "Plan of step 0" in text and "slider" not in text
    assert pages and "http" not in pages[0]
    assert any("--host-resolver-rules=MAP * ~NOTFOUND" in command for command in commands)


def test_saving_says_what_is_wrong(tiny, tmp_path, monkeypatch):
    with pytest.raises(cosim.InputError, match="Choose from interval, horizon"):
        tiny.save_plot("intervals", tmp_path / "a.png")
    with pytest.raises(cosim.InputError, match=r"End it in \.png"):
        tiny.save_plot("interval", tmp_path / "a.doc")
    monkeypatch.setenv("BROWSER_PATH", str(tmp_path / "no-browser"))
    with pytest.raises(cosim.InputError, match="needs Chrome"):
        tiny.save_plot("interval", tmp_path / "a.png")
    monkeypatch.setitem(sys.modules, "kaleido", None)
    with pytest.raises(cosim.InputError, match="needs kaleido"):
        tiny.save_plot("interval", tmp_path / "a.png")
