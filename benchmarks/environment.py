"""The processor time of a step and of a reset of the Gymnasium environment, on IEEE 13."""

from pathlib import Path
from time import process_time

import cosim

EPISODES = 20


def main() -> None:
    env = cosim.make_env(Path(__file__).parent / "scenarios/ieee13.toml")
    env.action_space.seed(0)
    resetting_s, steps, began = 0.0, 0, process_time()
    for seed in range(EPISODES):
        started, terminated = process_time(), False
        env.reset(seed=seed)
        resetting_s += process_time() - started
        while not terminated:
            terminated, steps = env.step(env.action_space.sample())[2], steps + 1
    step_ms = 1e3 * (process_time() - began - resetting_s) / steps
    print(f"a step takes {step_ms:.1f} ms, and a reset {1e3 * resetting_s / EPISODES:.1f} ms")


if __name__ == "__main__":
    main()
