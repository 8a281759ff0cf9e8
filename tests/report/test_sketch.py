"""The page of a run is drawn without Plotly's figures, and must hold just what they would."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import battery, run_case, run_quietly

import cosim
from cosim.report.content import Chart
from cosim.report.run import page
from cosim.report.sketch import Sketch, sketching
from cosim.report.style import new_figure


def content(figure):
    """The edges of panels differ in their last bit."""
    return json.loads(figure.to_json(), parse_float=lambda text: round(float(text), 13))


def figures_of(results):
    items = (item for section in page(results).sections for item in section.items)
    charts = (item for item in items if isinstance(item, Chart))
    return {(one.name, label): figure for one in charts for label, figure in one.variants.items()}


def assert_drawn_alike(results):
    real = figures_of(results)
    with sketching():
        sketched = figures_of(results)
    assert len(real) > 5 and list(sketched) == list(real)
    for key, sketch in sketched.items():
        assert isinstance(sketch, Sketch) and not isinstance(real[key], Sketch)
        assert content(sketch) == content(real[key]), key


@pytest.mark.parametrize("run", ["tiny", "linear", "td"])
def test_each_chart_of_a_run(run, request):
    assert_drawn_alike(request.getfixturevalue(run))


@pytest.mark.slow
def test_the_charts_of_other_features(tmp_path):
    brief = {"time.steps": 2, "controller.horizon_steps": 2}
    for name, changes in (("td_ac", {"operator.events": []}), ("paper", {})):
        assert_drawn_alike(run_quietly(cosim.load_scenario(name, brief | changes), None))
    tables = {
        "controller": {"coordination": "admm"},
        "operator": {"policy": "signal", "signal": 0.5},
    }
    assert_drawn_alike(run_case(tmp_path, storage=[battery()], **tables))
    assert_drawn_alike(run_quietly(cosim.load_scenario("regulation", {"time.steps": 6}), None))


@pytest.mark.parametrize(
    "values",
    [
        np.array([1.5, np.nan, np.inf]),
        np.array([1, 2], np.float32),
        np.arange(12.0).reshape(3, 4)[:, 1],
        np.array([-128, 127]),
        np.array([1, 128]),
        pd.Series([1, 40_000]),
        pd.Series(["a", "</script>"]),
        np.array([True, False]),
        np.zeros(0),
        [1.0, None, float("nan")],
    ],
)
@pytest.mark.parametrize("rows", [1, 3, 7])
def test_any_values_in_any_number_of_panels(values, rows):
    def drawn():
        figure = new_figure("x", *map(str, range(rows)))
        figure.add_scatter(y=values, row=rows, col=1, line_width=1)
        return content(figure)

    real = drawn()
    with sketching():
        assert drawn() == real
