from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from kisanbus import Bus, Site
from kisanbus._cli.main import run
from kisanbus._site.dump import dump
from kisanbus.simulator import Simulator


@pytest.fixture
def command(capsys):
    """Runs a command line in this process."""

    def call(*words):
        try:
            status = run([str(word) for word in words])
        except SystemExit as exit:
            status = exit.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture
def line(tmp_path):
    """Plays buses on one port. `path` is a site file for the first of them."""
    with ExitStack() as stack:

        def play(*buses):
            buses = [
                Bus(**{"name": f"line{n}", "port": "/dev/ttyUSB0", "timeout": "300ms", **bus})
                for n, bus in enumerate(buses)
            ]
            simulator = stack.enter_context(Simulator(Site(buses=buses), paced=False))
            path = tmp_path / "played.toml"
            path.write_text(dump(Site(buses=simulator.site.buses[:1])), encoding="utf-8")
            return SimpleNamespace(port=simulator.port("line0"), path=path, device=simulator.device)

        yield play
