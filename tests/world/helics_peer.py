"""A transmission federate that shares no code with cosim. Its one argument is its task, as JSON.

It publishes a voltage for each step, and prints what it hears of each.
"""

import json
import os
import sys
import time

import helics as h

task = json.loads(sys.argv[1])
federate = h.helicsCreateValueFederateFromConfig(json.dumps(task["options"]))
voltage = federate.register_global_publication("voltage", "complex", "V")
command = federate.register_global_publication("command", "double", "MW")
inputs = {key: federate.register_subscription(f"feeder/{key}") for key in task["hears"]}
volts = [complex(*pair) for pair in task["volts"]]


def publish_for(step):
    if step < len(volts):
        voltage.publish(volts[step])
    if (command_mw := task.get("commands_mw", {}).get(str(step))) is not None:
        command.publish(command_mw)


federate.enter_initializing_mode()
publish_for(0)
federate.enter_executing_mode()
for step in range(task["steps"]):
    begins_s = step * 3600
    if step:
        federate.request_time(begins_s)
    if step == task.get("ends_at"):
        if task["end"] == "hang":
            time.sleep(60)
        if task["end"] == "crash":
            # A crash loses what is not sent yet. A later grant shows that the step has begun.
            federate.request_time(begins_s + 1)
            os._exit(1)
        raise SystemExit
    publish_for(step + 1)  # at the very start of a step, which is too late for that step
    if "share" in task:
        federate.request_time(begins_s + 1)
        lower_kw, upper_kw = inputs["lower"].double, inputs["upper"].double
        command.publish((lower_kw + task["share"] * (upper_kw - lower_kw)) / 1e3)
    federate.request_time(begins_s + 3)
    heard = {key: one.complex for key, one in inputs.items()}
    print("heard", json.dumps({k: [v.real, v.imag] for k, v in heard.items()}), flush=True)
federate.disconnect()
