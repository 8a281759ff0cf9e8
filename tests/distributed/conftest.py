import pytest

import cosim


@pytest.fixture
def tiny():
    """`tiny`, shortened. Keys without a dot are the controller's."""

    def load(steps=2, **keys):
        named = {key if "." in key else f"controller.{key}": value for key, value in keys.items()}
        short = {"time.steps": steps, "controller.horizon_steps": 3}
        return cosim.load_scenario("tiny", short | named)

    return load
