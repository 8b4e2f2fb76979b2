import os

import pytest


@pytest.fixture(autouse=True)
def own_folder_and_environment(tmp_path, monkeypatch):
    """No test sees the developer's credentials, or leaves a spool in their home."""
    for name in list(os.environ):
        if name.startswith(("KISANBUS_MQTT_", "KISANBUS_NATS_", "STATE_DIRECTORY")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)
