"""Polling from code that is not async. The engine runs on a thread of its own.

python sync_script.py site.toml
"""

import sys

from anyio.from_thread import start_blocking_portal

import kisanbus


def main(path: str) -> None:
    engine = kisanbus.Engine(kisanbus.load(path))
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(engine):
        # Everything that touches the engine goes through the portal.
        meter = portal.call(engine.device, "meter")
        print("now:", portal.call(meter.read, "flow", "temp"))

        samples = portal.call(engine.samples)
        for _ in range(5):
            sample = portal.call(samples.__anext__)
            print(sample.device, sample.values, sample.faults)


if __name__ == "__main__":
    main(sys.argv[1])
