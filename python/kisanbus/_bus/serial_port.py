"""Opening and configuring serial ports with pyserial. All of it blocks."""

import errno
import os
import sys
from contextlib import suppress
from typing import Any

import serial

from kisanbus._site.durations import seconds
from kisanbus._site.ports import Port
from kisanbus._site.schema import Bus, Rs485


def open_serial(bus: Bus, port: Port) -> Any:
    """A pyserial object that no other program holds. Raises OSError."""
    local = "://" not in port.address
    # A pseudo-terminal has no parity, and refuses to be given it a second time.
    pseudo = local and os.path.realpath(port.address).startswith(("/dev/pts/", "/dev/ttys0"))
    try:
        opened: Any = serial.serial_for_url(
            port.address,
            baudrate=port.baud or 9600,
            bytesize=8 if pseudo else port.data_bits,
            parity="N" if pseudo else port.parity,
            stopbits=port.stop_bits,
            exclusive=True,
            timeout=0,
            # This makes an empty read fail with EAGAIN, so that 0 bytes means a lost port.
            inter_byte_timeout=0 if port.native else None,
        )
    except OSError:
        raise
    except Exception as error:  # termios.error and ValueError, for settings that the driver refuses
        raise OSError(f"it refuses its settings ({error}); check baud and format") from None
    try:
        if local and bus.low_latency:
            # Few drivers but FTDI's have the flag, and the others lose nothing by that.
            with suppress(ValueError, OSError, AttributeError, NotImplementedError):
                opened.set_low_latency_mode(True)
        if bus.rs485:
            _set_rs485(opened, Rs485() if bus.rs485 is True else bus.rs485)
    except BaseException:
        opened.close()
        raise
    return opened


def open_descriptor(bus: Bus, port: Port) -> int:
    """The port's descriptor alone. pyserial would hold five, and read with `select`."""
    with open_serial(bus, port) as opened:
        return os.dup(opened.fileno())


def close_descriptor(descriptor: int) -> None:
    if sys.platform != "win32":
        import termios

        # Closing waits for unsent bytes, for up to 30 s.
        with suppress(termios.error):
            termios.tcflush(descriptor, termios.TCOFLUSH)
    with suppress(OSError):
        os.close(descriptor)


def _set_rs485(opened: Any, mode: Rs485) -> None:
    if sys.platform != "linux":
        raise OSError("kernel RS-485 mode needs Linux; remove rs485")
    import array
    import fcntl

    from serial.serialposix import TIOCGRS485, TIOCSRS485

    # struct serial_rs485: flags (1 enabled, 2 RTS on send, 4 RTS after send), and delays in ms.
    delays = [round(1000 * seconds(delay)) for delay in (mode.delay_before, mode.delay_after)]
    wanted = [1 | (2 if mode.rts_on_send else 4), *delays]
    settings = array.array("I", [0] * 8)
    try:
        fcntl.ioctl(opened.fileno(), TIOCGRS485, settings)
        settings[:3] = array.array("I", [settings[0] & ~7 | wanted[0], *delays])
        fcntl.ioctl(opened.fileno(), TIOCSRS485, settings)
    except OSError as error:
        if error.errno not in (errno.ENOTTY, errno.EINVAL):
            raise
        raise OSError(
            "its driver has no kernel RS-485 mode; USB adapters need none, so remove rs485"
        ) from None
    if [settings[0] & 7, *settings[1:3]] != wanted:
        raise OSError(
            f"its driver changed the RS-485 settings to rts_on_send = {bool(settings[0] & 2)} "
            f"and delays of {settings[1]} and {settings[2]} ms; ask for those"
        )
