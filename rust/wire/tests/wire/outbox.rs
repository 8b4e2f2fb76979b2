//! What the application is handed, and when it is woken.

use std::thread::sleep;
use std::time::Duration;

use kisanbus_protocol::line::*;
use kisanbus_protocol::{MILLISECOND, NEVER, SECOND};
use kisanbus_wire::{Event, Wire, now};

use crate::rig::*;

/// A wire with one line, which the test drives itself.
fn wire() -> Wire {
    let wire = Wire::default();
    wire.add_line(line(Medium::Stream, SECOND), false);
    wire
}

fn post_record(wire: &Wire, key: Key, payload: Vec<u8>, round: Option<Round>) {
    let (scan, faults) = (scan(key), Vec::new());
    let record = Record { scan, at: now(), payload, faults, skip_reason: None, round };
    wire.act(0, |line, _| line.records.push(record));
}

fn post(wire: &Wire, number: u8) {
    post_record(wire, Key::default(), vec![number], None);
}

fn take_all(wire: &Wire, stream: usize) -> Vec<u8> {
    let (records, is_drained) = wire.outbox().take(stream, usize::MAX);
    assert!(is_drained);
    records.iter().map(|stamped| stamped.record.payload[0]).collect()
}

fn latest(wire: &Wire, device: usize) -> Vec<u8> {
    wire.outbox().latest(device).iter().map(|stamped| stamped.record.payload[0]).collect()
}

#[test]
fn a_full_stream_loses_its_oldest_and_no_other_stream_does() {
    let wire = wire();
    let [small, large] = [3, 100].map(|capacity| wire.outbox().open_stream(capacity));
    (1..=5).for_each(|number| post(&wire, number));
    assert_eq!(
        (take_all(&wire, small), take_all(&wire, large)),
        (vec![3, 4, 5], vec![1, 2, 3, 4, 5])
    );
    assert_eq!([small, large].map(|stream| wire.outbox().dropped(stream)), [2, 0]);
}

#[test]
fn large_records_fill_a_stream_sooner_and_the_newest_is_always_kept() {
    let wire = wire();
    let stream = wire.outbox().open_stream(10);
    for (size, kept) in [(8000, vec![4, 5]), (50_000, vec![5]), (1, vec![1, 2, 3, 4, 5])] {
        (1..=5).for_each(|number| post_record(&wire, Key::default(), vec![number; size], None));
        assert_eq!(take_all(&wire, stream), kept);
    }
}

#[test]
fn a_take_keeps_to_its_budget_and_only_a_drained_stream_is_announced() {
    let wire = wire();
    let stream = wire.outbox().open_stream(10);
    (1..=2).for_each(|number| post(&wire, number));
    let (records, is_drained) = wire.outbox().take(stream, 1);
    post(&wire, 3);
    assert_eq!((records.len(), is_drained, wire.outbox().collect().len()), (1, false, 0));
    assert_eq!(take_all(&wire, stream), [2, 3]);
    (4..=5).for_each(|number| post(&wire, number));
    assert!(matches!(wire.outbox().collect()[..], [Event::StreamReady(id)] if id == stream));
}

#[test]
fn a_closed_streams_place_is_used_again_with_none_of_its_records() {
    let wire = wire();
    let stream = wire.outbox().open_stream(1);
    (1..=2).for_each(|number| post(&wire, number));
    wire.outbox().close_stream(stream);
    assert_eq!(take_all(&wire, stream), []);
    assert_eq!(wire.outbox().open_stream(1), stream);
    assert_eq!((take_all(&wire, stream), wire.outbox().dropped(stream)), (vec![], 0));
}

#[test]
fn only_records_of_a_devices_current_revision_count() {
    let wire = wire();
    let stream = wire.outbox().open_stream(10);
    let post = |device, revision, scan, number| {
        post_record(&wire, Key { device, revision, scan }, vec![number], None);
    };
    for (device, scan, number) in [(0, 0, 1), (0, 1, 2), (0, 0, 3), (5, 0, 4)] {
        post(device, 0, scan, number);
    }
    assert_eq!((latest(&wire, 0), latest(&wire, 5)), (vec![2, 3], vec![4]));
    assert_eq!(wire.outbox().revise(0, 1).len(), 2);
    post(0, 0, 0, 5);
    assert_eq!(latest(&wire, 0), []);
    post(0, 1, 0, 6);
    assert_eq!((latest(&wire, 0), latest(&wire, 5)), (vec![6], vec![4]));
    assert_eq!(take_all(&wire, stream), [1, 2, 3, 4, 6]);
}

#[test]
fn a_round_gets_its_readouts_even_if_no_stream_does() {
    for (revision, past_quota, streamed) in [(0, false, 1), (0, true, 0), (1, false, 0)] {
        let wire = wire();
        let stream = wire.outbox().open_stream(10);
        let round = Round { ticket: 1, number: 1, time: Some(1234), past_quota };
        post_record(&wire, Key { revision, ..Key::default() }, vec![1], Some(round));
        assert!(matches!(&wire.outbox().collect()[..], [Event::Readout(one)] if one.time == 1234));
        assert_eq!(take_all(&wire, stream).len(), streamed);
    }
}

#[test]
fn records_wake_the_application_in_batches_and_other_events_at_once() {
    let wire = wire();
    let stream = wire.outbox().open_stream(10);
    let wake_due = |time| wire.outbox().wake_due(SECOND + time * MILLISECOND);
    let notify = || wire.act(0, |line, _| line.notices.push(Notice::Answering));
    assert_eq!(wake_due(0), Err(NEVER));
    notify();
    assert_eq!([wake_due(0), wake_due(0)], [Ok(()), Err(NEVER)], "once until it has collected");
    wire.outbox().collect();
    take_all(&wire, stream);
    post(&wire, 1);
    assert_eq!([wake_due(1), wake_due(4)], [Err(SECOND + 4 * MILLISECOND), Ok(())]);
    wire.outbox().collect();
    notify();
    assert_eq!(wake_due(5), Ok(()));
}

#[test]
fn a_stream_with_a_long_batch_time_waits_a_little_after_its_first_record_unless_it_is_small() {
    for (capacity, waits) in [(100, true), (4, false)] {
        let wire = wire();
        let stream = wire.outbox().open_stream(capacity);
        wire.outbox().set_batch_time(stream, 5 * MILLISECOND);
        take_all(&wire, stream);
        sleep(Duration::from_millis(10));
        post(&wire, 1);
        let at = wire.outbox().latest(0)[0].record.at;
        let wanted = if waits { Err(at + 3 * MILLISECOND) } else { Ok(()) };
        assert_eq!(wire.outbox().wake_due(at), wanted);
    }
}

#[test]
fn traces_are_dropped_when_events_pile_up_and_results_never_are() {
    let wire = wire();
    wire.act(0, |line, at| {
        line.notices.extend((0..100_000).map(|_| Notice::Traced { at, sent: true, bytes: vec![] }));
        line.notices.push(Notice::Done(1, Ok(vec![])));
    });
    let events = wire.outbox().collect();
    assert_eq!(events.len(), 65_536 + 1);
    assert!(matches!(events.last(), Some(Event::Notice(0, Notice::Done(1, _)))));
}

#[test]
fn the_thread_wakes_the_application_for_each_batch_of_records() {
    let mut rig = Rig::new();
    let (index, stream) = (rig.add(Medium::Stream), rig.wire.outbox().open_stream(10));
    let mut far = rig.connect(index);
    rig.wire.act(index, |line, _| line.set_scans(1, vec![(scan(Key::default()), 0, 0)]));
    assert_eq!(take_all(&rig.wire, stream), []);
    for _ in 0..20 {
        answer(&mut far, &SEVEN);
        rig.wait_for(|event| matches!(event, Event::StreamReady(_)).then_some(()));
        assert_eq!(take_all(&rig.wire, stream).len(), 1);
    }
}

#[test]
fn a_record_that_is_still_held_is_not_overwritten_by_its_scans_next() {
    let wire = wire();
    let stream = wire.outbox().open_stream(10);
    post(&wire, 1);
    let held = wire.outbox().take(stream, usize::MAX).0;
    post(&wire, 2);
    assert_eq!(take_all(&wire, stream), [2]);
    // Nobody holds the second, so the third takes its memory.
    let place = |wire: &Wire| std::sync::Arc::as_ptr(&wire.outbox().latest(0)[0]);
    let second = place(&wire);
    post(&wire, 3);
    assert_eq!(place(&wire), second);
    post(&wire, 4);
    assert_eq!(take_all(&wire, stream), [3, 4]);
    assert_eq!((&held[0].record.payload[..], latest(&wire, 0)), (&[1][..], vec![4]));
}
