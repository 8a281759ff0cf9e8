"""What a scenario with `[helics]` cannot have beside it."""

from cosim.errors import InputError
from cosim.scenario.resolved import Scenario
from cosim.scenario.schema.controller import OPTIMIZING


def check_federate(scenario: Scenario, in_system: bool) -> None:
    settings, file, code = scenario.settings, scenario.parts.federate, scenario.parts.controller
    if not (file and settings.helics):
        return
    controller, operator = settings.controller, settings.operator
    mpc_offers = controller.method in OPTIMIZING and scenario.makes_offers
    offers = scenario.fleet.devices and (mpc_offers or (code and (code.is_lost or code.is_class)))
    is_fed = any("source_pu" in simulator.feeds for simulator in settings.simulators)
    reply_s = settings.helics.reply_seconds
    conflicts = {
        "helics: a federate is one feeder, and this is a system. Start a run for each.": in_system,
        "helics: its inputs take the place of the operator's power system. Keep one.": (
            file.inputs and operator.has_grid
        ),
        "helics: one of [[simulators]] feeds source_pu as well. Keep one.": (
            file.sets_voltage and is_fed
        ),
        "helics: command_kw needs devices, and a controller that makes offers.": (
            file.commands and not offers
        ),
        "helics: command_kw is read at every step. Set controller.commit_steps = 1.": (
            file.commands and controller.commit_steps > 1
        ),
        "helics: command_kw takes the place of operator.policy. Remove one of the two.": (
            file.commands and (operator.policy not in ("gaussian", "base") or operator.parameters)
        ),
        "helics.reply_seconds: is the time to wait for command_kw. Subscribe to one.": (
            reply_s and not file.commands
        ),
        "helics.reply_seconds: must be shorter than a step.": (
            reply_s >= scenario.timeline.step.total_seconds()
        ),
    }
    for message, applies in conflicts.items():
        if applies:
            raise InputError(message)
