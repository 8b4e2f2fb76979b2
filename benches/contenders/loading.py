"""Time loading and planning one site file, and print the figures as JSON."""

import json
import sys
import time

from kisanbus import Engine, load

if __name__ == "__main__":
    start = time.perf_counter()
    site = load(sys.argv[1])
    loaded = time.perf_counter()
    engine = Engine(site)
    planned = time.perf_counter()
    devices = [device for bus in site.buses for device in bus.devices]
    figures = {
        "load_s": loaded - start,
        "plan_s": planned - loaded,
        "total_s": planned - start,
        "points": sum(len(engine.device(device.name).points) for device in devices),
    }
    print(json.dumps(figures))
