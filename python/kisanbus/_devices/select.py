"""Which driver a device gets."""

from kisanbus._devices.driver import Driver
from kisanbus._site.ports import Port
from kisanbus._site.schema import Bus, Device


def driver_for(bus: Bus, port: Port, device: Device) -> Driver:
    """Raises ValueError with the cause."""
    if device.model is None:
        return Driver(bus, port, device)
    from kisanbus._models import model_driver

    return model_driver(bus, port, device)
