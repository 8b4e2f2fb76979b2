"""How `get` and `set` are told which device is meant: by a site file, or by port and unit."""

import argparse
from typing import Any

from msgspec.structs import replace

import kisanbus
from kisanbus._cli.options import add_port_options, integer, port_settings
from kisanbus._commission.probes import find_unit, identify
from kisanbus._commission.sweep import Finding
from kisanbus._commission.target import Target, open_line
from kisanbus._errors import Error, NoReply, UsageError, quote, suggest
from kisanbus._site.ports import port_of
from kisanbus._site.schema import Bus, Device

_DEVICE_KEYS = ("model", "checksum", "leading_codes", "dialect", "option")


def add_arguments(parser: argparse.ArgumentParser, word: str, about: str) -> None:
    parser.add_argument("where", metavar="SITE|PORT", help="a site file; with --unit, a port")
    # With "*", argparse would take no words after an option.
    parser.add_argument("words", nargs="+", metavar=word, default=[], help=about).required = False
    group = parser.add_argument_group("a device with no site file")
    group.add_argument("--unit", type=integer, help="its address on the bus")
    group.add_argument("--model", help="a bundled model or a .toml file; default: ask the device")
    group.add_argument("--checksum", action="store_const", const=True, help="NuDAM checksums")
    group.add_argument("--leading-codes", metavar="CODES", help="NuDAM's six, if changed")
    group.add_argument(
        "--dialect", type=str.lower, choices=("hstd", "hsum", "htl"), help="PC-Link's; default: htl"
    )
    group.add_argument(
        "--option", action="append", metavar="NAME=VALUE", help="a model's, as in current=ai0,ai1"
    )
    add_port_options(parser)


async def find_target(args: argparse.Namespace) -> tuple[Target, list[str]]:
    """The device, and the words that remain. Raises UsageError or SiteError."""
    if args.unit is None:
        return _in_site(args), args.words[1:]
    bus = Bus(name=args.where, port=args.where, **port_settings(args))
    device = Device(
        name=f"unit {args.unit}",
        unit=args.unit,
        model=args.model,
        options=dict(map(_option, args.option or ())),
        checksum=bool(args.checksum),
        leading_codes=args.leading_codes,
        dialect=args.dialect,
    )
    if args.model is None:
        device = await _asked(bus, device, args)
    return Target(bus, device), args.words


def _in_site(args: argparse.Namespace) -> Target:
    for key in _DEVICE_KEYS:
        if getattr(args, key) is not None:
            raise UsageError(f"--{key.replace('_', '-')} goes with a port and --unit")
    if "://" in args.where or (args.where.startswith(("/dev/", "COM")) and "." not in args.where):
        raise UsageError(f"{quote(args.where)} is a port; say which device with --unit")
    site = kisanbus.load(args.where)
    targets = {
        device.name: Target(replace(bus, **port_settings(args)), device)
        for bus in site.buses
        for device in bus.devices
    }
    if not args.words:
        raise UsageError(f"name a device after the site file{suggest('', targets)}")
    if args.words[0] not in targets:
        name = args.words[0]
        raise UsageError(f"{args.where}: no device {quote(name)}{suggest(name, targets)}")
    return targets[args.words[0]]


def _option(word: str) -> tuple[str, Any]:
    name, equals, text = word.partition("=")
    if not equals or text.lower() in ("true", "false"):
        return name, text.lower() != "false"
    try:
        return name, float(text)
    except ValueError:
        return name, text.split(",") if "," in text else text


async def _asked(bus: Bus, device: Device, args: argparse.Namespace) -> Device:
    """The device with the model and the habits that it turns out to have."""
    try:
        family = port_of(bus).family
    except ValueError as error:
        raise UsageError(str(error)) from None
    # Any model will do to check the rest before the port is opened.
    Target(
        bus, replace(device, model="K50" if family == "pclink" else "KM6050", options={})
    ).driver()
    codes = [device.leading_codes] if device.leading_codes else []
    async with open_line(bus, args.trace) as client:
        addressee = await find_unit(client._ask, family, device.unit, codes)
        if addressee is None:
            raise NoReply(
                f"{bus.port}: unit {device.unit} does not answer; `kisanbus scan` finds what does",
                "timeout",
            )
        finding = Finding(bus, await identify(client._ask, addressee))
    if finding.identity.model is None:
        raise Error(f"unit {device.unit}: {finding.remarks}; give --model")
    return replace(finding.target.device, name=device.name, options=device.options)
