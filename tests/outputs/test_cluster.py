import subprocess
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest
from support.brokers import nats_cluster, stream_info, stream_messages
from support.collector import collector, devices, simulated, whole_lines
from support.scripted import wait_until


@pytest.mark.timeout(300)
def test_two_shards_put_every_sample_in_the_stream_once_through_a_kill_and_a_restart(tmp_path):
    """What each collector also wrote to a file is what the stream must hold."""
    with simulated(buses=6), nats_cluster(tmp_path) as nodes, ExitStack() as stack:
        target = "nats://" + ",".join(f"127.0.0.1:{node.port}" for node in nodes)
        log = stack.enter_context(Path("collectors.log").open("a"))

        def start(k):
            outputs = "--out", target, "--out", f"jsonl:{k}.jsonl"
            return stack.enter_context(
                collector("--shard", f"{k}/2", *outputs, stdout=subprocess.DEVNULL, stderr=log)
            )

        def polled():
            return whole_lines("1.jsonl") + whole_lines("2.jsonl")

        def wait_for_more_samples():
            before = [len(whole_lines(f"{k}.jsonl")) for k in (1, 2)]
            wait_until(
                lambda: all(len(whole_lines(f"{k}.jsonl")) > before[k - 1] + 50 for k in (1, 2))
            )

        def wait_until_caught_up(node):
            wait_for_more_samples()
            count = len(polled())
            wait_until(lambda: stream_info(node.port).state.messages >= count, 90)

        def end(process):
            process.terminate()
            assert process.wait() == 0

        collectors = [start(1), start(2)]
        wait_until_caught_up(nodes[0])
        assert stream_info(nodes[0].port).config.num_replicas == 3

        name = wait_until(lambda: stream_info(nodes[0].port).cluster.leader)
        leader = int(name.removeprefix("node"))
        nodes[leader].kill()
        wait_until_caught_up(nodes[leader - 1])

        for node in nodes:
            node.stop()
        wait_for_more_samples()
        end(collectors[0])
        collectors[0] = start(1)
        wait_for_more_samples()
        for node in nodes:
            node.start()
        wait_until_caught_up(nodes[0])
        for process in collectors:
            end(process)

        expected = Counter(polled())
        assert max(expected.values()) == 1
        found = Counter(message.data for message in stream_messages(nodes[0].port))
        assert (found - expected, expected - found) == ({}, {}), Path("collectors.log").read_text()

    first, second = (set(devices(Path(f"{k}.jsonl").read_text())) for k in (1, 2))
    assert sorted([*first, *second]) == [f"meter{n}" for n in range(6)]
    assert "in the spool from before" in Path("collectors.log").read_text()
