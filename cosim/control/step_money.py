"""How the money of the step that was dispatched moves with the injections."""

import statistics
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Flags, Floats
from cosim.control.decided import Decided
from cosim.control.knowledge import Knowledge
from cosim.grid.linear import LinearModel, OperatingPoint
from cosim.optimize.network_rows import CheckPoint
from cosim.problems.import_terms import EnergyCost

FIGURES = ("saving", "lower_kw", "base_kw", "upper_kw")
"""What a relief changes: the cost of energy and devices, and the offer, which earns the rest."""
PRICE_DECIMALS = 4


class StepMoney:
    """Prices are per kW, for the step. `tangent` is at the `dispatched` power flow, or near it."""

    def __init__(
        self, known: Knowledge, decided: Decided, tangent: LinearModel, dispatched: OperatingPoint
    ) -> None:
        assert known.measured and known.settings.market
        self._known, self._decided = known, decided
        self._tangent, self._dispatched = tangent, dispatched
        self.step, self._mwh_per_kw = known.measured.step, known.settings.step_h / 1e3
        self._price, up, down = (
            float(known.scenario.values(f"market.{name}_price", self.step, 1)[0]) * self._mwh_per_kw
            for name in ("energy", "reg_up", "reg_down")
        )
        self._is_paid = len(decided.shares) > 1 and bool(up or down)
        from_base = known.settings.market.baseline == "declared"
        self._pay = np.array([-up, (up - down) * from_base, down]) * self._is_paid
        self.per_figure = np.append(1, self._pay)
        """What a unit of each of the `FIGURES` earns."""
        self.is_as_planned = not self._is_paid and not decided.is_off_base
        """Whether the base is dispatched, and the bounds earn nothing."""

    def prices(self, of_limits: Floats | None) -> dict[str, list[float]]:
        """Per MWh: by how much an injection at each port lowers the net cost."""
        metered, offered = self._import_gradients
        saved = -self._price * (self._decided.shares @ metered.real)
        if self._is_paid:  # a passive baseline moves about as the base does
            saved += self._pay @ (offered - offered[self._decided.base]).real
        parts = {"energy": np.full(len(saved), self._price), "losses": saved - self._price}
        if of_limits is not None:
            parts["limits"] = of_limits
        columns = {
            f"price_{k}": (v / self._mwh_per_kw).round(PRICE_DECIMALS) for k, v in parts.items()
        }
        if of_limits is not None:
            columns["price"] = np.round(sum(columns.values()), PRICE_DECIMALS)
        return {name: (values + 0.0).tolist() for name, values in columns.items()}

    def gradients(self) -> Complexes:
        """Of the `FIGURES` on this step's trajectories, but not of an offer that earns nothing."""
        return self._with_imports(-self._decided.shares[:, None] * self._device_costs[0] + 0j)

    def gradients_beyond_duals(self, with_base: Flags) -> Complexes:
        """The same, less what the duals of the trajectories `with_base` count already.

        At the optimum, the slope of the base's device costs, now and later, balances all other
        slopes, which are known without the devices. No plan has valued where PD leaves the base.
        """
        decided, fleet, solution = self._decided, self._known.fleet, self._decided.costed.solution
        assert fleet and solution.duals
        others = solution.duals.other_costs(solution.kva, fleet.port_kva, fleet.free_reactive)
        share = decided.shares[decided.base]
        saving = share * with_base[:, None] * others[:, decided.offset]
        if not self.is_as_planned:
            at_dispatch, at_base = self._device_costs
            saving[decided.base] += share * at_base
            saving -= decided.shares[:, None] * at_dispatch
        return self._with_imports(saving)

    def _with_imports(self, device_saving: Complexes) -> Complexes:
        metered, offered = self._import_gradients
        saving = device_saving - self._price * self._decided.shares[:, None] * metered
        imports = np.eye(len(saving))[..., None] * offered
        return np.array([saving, *imports] if self._is_paid else [saving])

    @cached_property
    def _device_costs(self) -> Floats:
        """Of a kW more, at the dispatch and at the base. What is stored has the median price."""
        decided, fleet = self._decided, self._known.fleet
        assert fleet
        base_kva = decided.costed.solution.kva[decided.base, decided.offset]
        median = statistics.median(decided.problem.terms(EnergyCost)[0].price.tolist())
        return fleet.marginal_costs(self.step, np.real([decided.dispatch.kva, base_kva]), median)

    @cached_property
    def _import_gradients(self) -> tuple[Complexes, Complexes]:
        """For each trajectory: of the import that is metered, and of the one that is offered."""
        decided, tangent, count = self._decided, self._tangent, len(self._decided.shares)
        promise, step, is_ac = decided.promise, decided.promised_step, self._known.grid_model.is_ac
        metered, points = np.tile(tangent.import_gradient, (count, 1)), [self._dispatched]
        if is_ac and not self.is_as_planned:
            points = [
                promise.checks[CheckPoint.on(k, count, step)].model.point for k in range(count)
            ]
        if points != [tangent.point]:
            metered += tangent.loss_gradients(
                np.array([at.volts for at in points]) - tangent.point.volts
            )
        if is_ac:
            return metered, metered
        return metered, np.tile(promise.grids[step].model.import_gradient, (count, 1))
