"""When the scans of a site's buses first run."""

from collections import Counter

import pytest

from kisanbus._site.timetable import first_times, share_of

SECOND, NOW = 10**9, 123_456_789_012
SCANS = [(SECOND, 2_000_000)] * 16


def timetable(buses):
    return [first_times(SCANS, 16 * buses, share_of(bus, buses), NOW) for bus in range(buses)]


@pytest.mark.parametrize("buses", [1, 10, 16, 100, 625, 10_000])
def test_buses_scan_in_step_a_few_at_a_time_and_within_about_one_period(buses):
    times = Counter(time for bus in timetable(buses) for time in bus)
    assert min(buses, 16) <= max(times.values()) <= 32
    assert NOW <= min(times) < NOW + SECOND // 100
    assert max(times) < NOW + 1.01 * SECOND


def test_a_flat_out_scan_does_not_wait_for_the_timed_ones():
    assert first_times([(0, 1000), *SCANS], 10_000, 0.5, NOW)[0] == NOW
