"""A device's life, on simulated time."""

import random

import pytest

from kisanbus._core import Request
from kisanbus._devices.backoff import Backoff
from kisanbus._engine.state import SECOND, DeviceState, Phase, Task
from kisanbus._events import ReadRejected

REJECTED = ReadRejected(0, 1, Request.modbus(1, bytes.fromhex("0300000009")), "exception:2")


def test_one_try_that_seems_long_does_not_put_the_next_off_but_two_do():
    backoff, waits = Backoff(), []
    for lost_time in (0.01, 10, 0.01, 10, 10):
        backoff.failed(lost_time)
        waits.append(backoff.wait)
    assert waits == [0.25, 0.5, 1, 2, 200]


def module(*, has_watchdog=False):
    return DeviceState(needs_verification=True, has_watchdog=has_watchdog)


def verified(now=0, again_after=None, **options):
    state = module(**options)
    state.began_verifying()
    state.verified(now, again_after)
    return state


def fail(state, now, fault="timeout", *, port_is_down=False):
    state.began_verifying()
    state.failed_to_verify(now, fault, port_is_down=port_is_down)


def due(state):
    return state.next_task(polling=True)


def test_a_device_with_nothing_to_verify_is_scanned_at_once_and_through_an_absence():
    state = DeviceState(needs_verification=False, has_watchdog=False)
    state.went_offline()
    assert (state.may_scan, due(state), state.may_be_another_model) == (True, None, False)


def test_no_scan_runs_before_first_contact_has_ended():
    state = module()
    assert (state.may_scan, due(state)) == (False, (0, Task.VERIFY))
    state.began_verifying()
    assert not state.may_scan
    state.verified(5, None)
    assert (state.may_scan, due(state)) == (True, None)


def test_a_failed_first_contact_is_tried_again_after_longer_and_longer():
    state, now, waits = module(), 0, []
    for _ in range(7):
        fail(state, now, "wrong_model")
        assert (state.may_scan, state.fault) == (True, "wrong_model")
        waits.append((due(state)[0] - now) / SECOND)
        now = due(state)[0]
    assert waits == [0.25, 0.5, 1, 2, 4, 5, 5]
    state.began_verifying()
    state.verified(now, None)
    assert state.fault is None
    fail(state, now)
    assert due(state) == (now + SECOND // 4, Task.VERIFY)


@pytest.mark.parametrize("gone", ["device", "port"])
def test_one_that_is_away_is_left_to_be_probed(gone):
    state = module()
    if gone == "device":
        state.went_offline()
    fail(state, 0, "offline", port_is_down=gone == "port")
    assert (state.may_scan, due(state)) == (True, None)
    state.came_online()
    state.doubt()
    assert (state.may_scan, due(state)) == (False, (0, Task.VERIFY))


@pytest.mark.parametrize("succeeds", [True, False])
def test_a_doubt_during_verification_calls_for_another(succeeds):
    state = module()
    state.began_verifying()
    state.doubt()
    state.verified(0, None) if succeeds else state.failed_to_verify(0, "noise", port_is_down=False)
    assert (state.may_scan, due(state)) == (False, (0, Task.VERIFY))


def test_what_went_unanswered_is_asked_again_only_while_polling():
    state = verified(SECOND, again_after=3 * SECOND)
    assert (state.may_scan, due(state)) == (True, (4 * SECOND, Task.VERIFY))
    assert state.next_task(polling=False) is None


def test_a_watchdog_is_checked_each_second_while_the_device_is_polled_and_there():
    state = verified(SECOND, has_watchdog=True)
    assert due(state) == (2 * SECOND, Task.CHECK_WATCHDOG)
    state.checked_watchdog(5 * SECOND)
    assert due(state) == (6 * SECOND, Task.CHECK_WATCHDOG)
    assert state.next_task(polling=False) is None
    state.went_offline()
    assert due(state) is None


@pytest.mark.parametrize(
    ("outcome", "wait"),
    [
        ({"anything": True}, None),
        ({"anything": False}, 60),
        ({"anything": False, "interrupted": True}, 1),
    ],
)
def test_a_rejected_read_suspends_scans_until_it_has_been_examined(outcome, wait):
    state = verified()
    state.read_rejected(REJECTED)
    assert (state.may_scan, due(state)) == (False, (0, Task.LEARN))
    state.learnt(SECOND, **outcome)
    assert state.may_scan and state.learn_from == (0 if wait is None else (1 + wait) * SECOND)


def test_a_new_description_is_verified_afresh():
    state = module()
    fail(state, 0, "wrong_model")
    state.replaced(needs_verification=True, has_watchdog=False)
    assert (state.fault, due(state)) == (None, (0, Task.VERIFY))
    state.replaced(needs_verification=False, has_watchdog=False)
    assert (state.may_scan, due(state)) == (True, None)


def test_one_that_was_another_model_is_taken_for_that_until_it_shows_otherwise():
    state = module()
    assert state.may_be_another_model
    fail(state, 0, "timeout")
    assert not state.may_be_another_model
    fail(state, 0, "wrong_model")
    fail(state, 0, "timeout")
    assert state.may_be_another_model
    state.began_verifying()
    state.verified(0, None)
    assert not state.may_be_another_model


def happen(state, chance, now, work):
    """One event. `work` is the task under way, and what is under way afterwards is given."""
    flags = {"needs_verification": True, "has_watchdog": chance.random() < 0.5}
    match chance.randrange(12):
        case 0:
            state.went_offline()
        case 1:
            # The core doubts every device that needs verifying when it, or its port, is back.
            state.came_online()
            state.doubt()
        case 2:
            state.doubt()
        case 3:
            state.read_rejected(REJECTED)
        case 4:
            state.replaced(**flags)
        case 5 if work is None:
            # A call from the application.
            state.began_verifying()
            return Task.VERIFY
        case _ if work is None:
            return begin(state, now)
        case _:
            end(state, work, now, chance.choice([None, "timeout", "wrong_model", "cancelled"]))
            return None
    return work


def begin(state, now):
    if (task := due(state)) is None or task[0] > now:
        return None
    if task[1] is Task.VERIFY:
        state.began_verifying()
    return task[1]


def end(state, work, now, fault=None):
    if work is Task.LEARN:
        state.learnt(now, anything=fault is None, interrupted=fault == "cancelled")
    elif work is Task.CHECK_WATCHDOG:
        state.checked_watchdog(now)
    elif fault is None:
        state.verified(now, None)
    elif fault == "cancelled":
        state.doubt()
    else:
        state.failed_to_verify(now, fault, port_is_down=False)


def test_no_events_leave_a_device_that_is_there_unread_with_nothing_due():
    seen = set()
    for seed in range(2000):
        chance, state, now, work = random.Random(seed), module(), 0, None
        for _ in range(chance.randrange(1, 60)):
            now += chance.randrange(SECOND)
            work = happen(state, chance, now, work)
            seen.add(state.phase)
            is_read = state.may_scan and state.fault is None
            assert is_read or work or due(state) or (state.may_scan and not state.online), seed
        # From here on it answers well.
        if work:
            end(state, work, now)
        if not state.online:
            state.came_online()
            state.doubt()
        for _ in range(len(state.rejected) + 2):
            now += 5 * SECOND
            if work := begin(state, now):
                end(state, work, now)
        assert (state.phase, state.may_scan, state.fault) == (Phase.VERIFIED, True, None), seed
    assert seen == set(Phase) - {Phase.REMOVED}


def test_no_events_bring_a_removed_device_back():
    for seed in range(200):
        chance, state, work = random.Random(seed), module(), None
        for step in range(40):
            if step == 10:
                state.removed()
            work = happen(state, chance, step * SECOND, work)
            assert step < 10 or (not state.may_scan and due(state) is None), seed
