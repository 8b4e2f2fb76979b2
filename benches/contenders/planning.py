"""Print, as JSON, the reads that kisanbus plans for each device of a site file."""

import json
import sys

from kisanbus import load
from kisanbus._plan.reads import plan_reads
from kisanbus._site.check import check

if __name__ == "__main__":
    plans = [
        plan_reads(list(driver.channels.values()), driver.limits, driver.costs)
        for bus in check(load(sys.argv[1]))
        for driver in bus.drivers
    ]
    print(json.dumps([[(read.address, read.count) for read in plan.reads] for plan in plans]))
