"""A transmission federate for the bundled `tiny`, with its broker. Every number is synthetic.

Two equal lines feed the substation from a stiff source. One of them trips at 13:00.
"""

import json
from pathlib import Path

import helics as h

STEP_S, STEPS, TRIP_STEP = 1800, 12, 6
SOURCE_V = 1.02 * 4160 / 3**0.5
LINE_OHM = 0.2 + 0.8j


def substation_volts(import_va, lines):
    volts = SOURCE_V
    for _ in range(20):
        volts = SOURCE_V - LINE_OHM / lines * (import_va / 3 / volts).conjugate()
    return volts


port = json.loads(Path(__file__).with_name("federate.json").read_text("utf-8"))["broker_port"]
broker = h.helicsCreateBroker(
    "zmq",
    "",
    f"--federates=2 --local_interface=tcp://127.0.0.1 --port={port} --portstart={port + 2}",
)
options = {"name": "grid", "broker_address": "tcp://127.0.0.1", "broker_port": port}
grid = h.helicsCreateValueFederateFromConfig(json.dumps(options | {"uninterruptible": True}))
voltage = grid.register_publication("voltage", "complex", "V")
power = grid.register_subscription("feeder/power", "VA")
least, most = (grid.register_subscription(f"feeder/{key}", "kW") for key in ("least", "most"))

grid.enter_initializing_mode()
voltage.publish(complex(SOURCE_V))  # for step 0
grid.enter_executing_mode()
for step in range(STEPS):
    grid.request_time(step * STEP_S + 1)  # just after the feeder has published this step
    volts = substation_volts(power.complex, lines=2 if step + 1 < TRIP_STEP else 1)
    voltage.publish(volts)  # for the next step
    print(
        f"step {step}: {power.complex.real / 1e3:.1f} kW, within {least.double:.0f} to "
        f"{most.double:.0f}; next {abs(volts):.1f} V"
    )
grid.disconnect()
broker.wait_for_disconnect()
