"""The `[controller]` table of a scenario file."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from cosim.errors import did_you_mean
from cosim.readers.series import Series
from cosim.scenario.model_choice import check_model_name
from cosim.scenario.user_code import Code
from cosim.section import Section, key_error

MAX_HORIZON_STEPS = 2_016
OPTIMIZING, BASELINES = ("ac", "linear", "optimum"), ("passive", "volt_var")


class ControllerSection(Section):
    method: Code = "ac"
    """`ac`, `linear`, `optimum`, `passive`, `volt_var`, or your own, as `rule.py:name`."""
    offers: bool = True
    """False is the plain economic MPC: one trajectory, no interval and no command."""
    low_power_kvar: Literal["reduced", "full"] = "reduced"
    """With `volt_var`: whether PV gives less kvar at low power, or all of it even at night."""
    network: bool = True
    """False plans without the feeder's limits. The results still judge by them."""
    linear_model: Code = "fixed_point"
    """The model on which `linear` plans: the paper's, `no_load`, `jacobian`, `lindistflow`, or your
    own, as `model.py:name`."""
    extend: Code | None = None
    """A function that adds your constraints and costs to every plan, as `hook.py:name`."""
    series: dict[str, Series] = Field(default_factory=dict)
    """Series of your own, by name, for your `method` or for `extend`."""
    reactive: bool = False
    """Also offer a range of reactive import, which holds together with any kW in the interval."""
    feedback: bool = False
    """With ticks: correct the set-points by the substation's meter."""
    feedback_gain: float = Field(0.8, gt=0, le=1)
    """The share of the meter's unexplained error that `feedback` takes up at each tick."""
    tracker: Code | None = None
    """With ticks: a [tracker of your own](regulation.md#a-tracker-of-your-own), as
    `tracker.py:name`."""
    horizon_steps: int = Field(12, ge=1, le=MAX_HORIZON_STEPS)
    """How far each plan looks: the paper's Tp."""
    horizon_hours: float | None = Field(None, gt=0)
    """Or the same in hours, rounded up to whole steps. It overrides `horizon_steps`."""
    end_energy: Literal["valued", "free"] = "free"
    """Whether the energy left at the horizon's end has a price."""
    end_energy_price: Series | None = None
    """That price, read at the horizon's last step. Default: the horizon's median energy price."""
    commit_steps: int = Field(1, ge=1)
    """How many steps each plan promises: the paper's Td."""
    confidence: float = Field(0.95, ge=0.5, lt=1)
    """How often each bound must be deliverable when forecasts have errors; 0.5 keeps no margin."""
    solver: Literal["clarabel", "gurobi"] = "clarabel"
    """Gurobi needs an extra and [a licence](studies.md#gurobi)."""
    structured: bool = True
    """With Clarabel and central coordination, large problems go first to the built-in solver."""
    coordination: Literal["central", "pcpm", "admm"] = "central"
    """One problem, or one for each facility, which then keeps its data to itself."""
    max_iterations: int | None = Field(None, ge=1, le=100_000)
    """The most exchanges with the facilities for one problem. Default: 500, or 5,000 for `pcpm`."""
    tolerance: float = Field(1e-3, ge=1e-6, le=0.1)
    """A distributed solver stops when its relative primal and dual residuals are below this."""
    facility_processes: int = Field(0, ge=0, le=256)
    """Spread a run's facilities over this many further processes."""
    max_rounds: int = Field(8, ge=0, le=100)
    """The most corrections in AC before the interval is narrowed."""
    tracking_penalty: float | None = Field(None, gt=0)
    """The paper's rho, per MW² and hour off the command. Default: the command is binding."""
    reactive_tie_break: float = Field(0.1, ge=0, le=10)
    """The cost of full reactive power, as a share of the price that the same active power earns."""
    reactive_losses: Literal["counted", "ignored"] = "counted"
    """Whether `flex` may widen its envelope by using reactive power only to cause losses."""
    evenness_tie_break: float = Field(0.01, ge=0, le=10)
    """The cost of full active power, as a share of the reserve price. It spreads stored energy."""

    @property
    def is_users(self) -> bool:
        """Whether `method` names the user's own code."""
        return self.method not in (*OPTIMIZING, *BASELINES)

    _check_linear_model = field_validator("linear_model")(check_model_name)

    @field_validator("method")
    @classmethod
    def _check_method(cls, method: str) -> str:
        known = (*OPTIMIZING, *BASELINES)
        if method not in known and ":" not in method:
            raise ValueError(
                f'no method "{method}".{did_you_mean(method, known)} Choose from '
                f'{", ".join(known)}, or name your own as "rule.py:name".'
            )
        return method

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.coordination != "central" and (self.extend or self.method not in ("ac", "linear")):
            other = "extend" if self.extend else f'method = "{self.method}"'
            problem = f'"{self.coordination}" cannot carry controller.{other}. Use "central".'
            raise key_error("coordination", problem)
        return self
