import hashlib
import random

from hypothesis import given
from hypothesis import strategies as st

from kisanbus import Bus, Device, Site, Sync
from kisanbus._site.shard import shard


def site(names, groups=()):
    return Site(
        buses=[Bus(name=n, port=n, devices=[Device(name=f"on {n}", unit=1)]) for n in names],
        syncs=[Sync(name=name, devices=[f"on {n}" for n in buses]) for name, buses in groups],
    )


def owners(site, count):
    shares = [(b.name, k) for k in range(1, count + 1) for b in shard(site, k, count).buses]
    assert sorted(name for name, _ in shares) == sorted(bus.name for bus in site.buses)
    return dict(shares)


NAMES = [f"line{n}" for n in range(400)]


def test_the_shares_are_about_even():
    assert all(75 <= len(shard(site(NAMES), k, 4).buses) <= 125 for k in (1, 2, 3, 4))


def test_a_bus_goes_where_the_manual_says():
    for name, owner in owners(site(NAMES[:20]), 3).items():
        scores = [hashlib.sha256(f"{k} bus {name}".encode()).hexdigest() for k in (1, 2, 3)]
        assert scores[owner - 1] == max(scores)


def test_no_bus_moves_when_others_are_added_or_reordered():
    before = owners(site(NAMES[:100]), 4)
    assert before.items() <= owners(site(random.Random(1).sample(NAMES, 400)), 4).items()


def test_one_more_shard_takes_buses_only_for_itself():
    before, after = owners(site(NAMES), 4), owners(site(NAMES), 5)
    assert {after[name] for name in NAMES if after[name] != before[name]} == {5}


def test_a_sync_group_stays_put_when_a_bus_joins_it():
    for n in range(20):
        before = owners(site(NAMES[:30], [(f"g{n}", NAMES[8:10])]), 4)
        assert owners(site(NAMES[:30], [(f"g{n}", NAMES[:10])]), 4)["line9"] == before["line9"]


@given(st.lists(st.lists(st.sampled_from(NAMES[:12]), min_size=1, max_size=3), max_size=8))
def test_buses_that_sync_groups_link_stay_together_in_any_order(members):
    groups = [(f"g{n}", buses) for n, buses in enumerate(members)]
    whole = site(NAMES[:12], groups)
    owner = owners(whole, 3)
    assert owner == owners(site(NAMES[:12], groups[::-1]), 3)
    for name, buses in groups:
        assert len({owner[bus] for bus in buses}) == 1
        having = [k for k in (1, 2, 3) if name in [sync.name for sync in shard(whole, k, 3).syncs]]
        assert having == [owner[buses[0]]]
