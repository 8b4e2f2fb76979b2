"""`kisanbus get`: read a device's points or settings by name."""

import argparse

import anyio
import msgspec

from kisanbus._commission.arguments import add_arguments, find_target
from kisanbus._commission.target import connect
from kisanbus._commission.values import harmless_names, read_named, report
from kisanbus._errors import UsageError, quote
from kisanbus._models.layout import WRITE_ONLY


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s SITE DEVICE [NAME ...] [options]\n"
        "       %(prog)s PORT --unit N [--model MODEL] [NAME ...] [options]"
    )
    parser.epilog = """\
examples:
  kisanbus get site.toml tank                 the points that are polled
  kisanbus get site.toml tank range firmware
  kisanbus get /dev/ttyUSB0 --unit 1 --model KM6015 --all

`kisanbus models MODEL` lists the names. The exit status is 1 if a value has a fault."""
    parser.add_argument("--all", action="store_true", help="every setting that is safe to read too")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_arguments(parser, "NAME", "the site's device, then what to read")


def run(args: argparse.Namespace) -> int:
    return anyio.run(_get, args)


async def _get(args: argparse.Namespace) -> int:
    target, names = await find_target(args)
    driver = target.driver()
    for name in names:
        if driver.channel(name).fault == WRITE_ONLY:
            raise UsageError(f"{quote(name)} can only be written; use `kisanbus set`")
    if args.all:
        names = [*harmless_names(driver), *names]
    names = names or [name for name, channel in driver.channels.items() if channel.polled]
    async with connect(target.bus, driver, args.trace) as ask:
        await driver.refresh(ask)
        values, faults = await read_named(driver, ask, list(dict.fromkeys(names)))
    if args.json:
        print(msgspec.json.encode({"values": values, "faults": faults}).decode())
    else:
        print(report(driver, values, faults))
    return 1 if faults else 0
