//! No unit is charged for time in which the line's driver was held up.

use kisanbus_protocol::framing::Framing;
use kisanbus_protocol::line::*;
use kisanbus_protocol::{NEVER, Nanos, SECOND};

use crate::rig::*;

const HOLD_UP: Nanos = 3 * SECOND;

/// Units 1 and 2 keep the line busy.
fn polling(settings: Settings) -> Rig {
    let mut rig = Rig::new(settings);
    for unit in [1, 2] {
        rig.line.set_policy(unit.into(), polled());
        rig.poll(scan(&[read(unit, 0, 1)]), 0, 0);
    }
    rig.run_well(SECOND);
    rig
}

/// Unit 1 answers well until unit 2 is sent something, and that is given.
fn next_request_to_2(rig: &mut Rig) -> Vec<u8> {
    loop {
        let request = rig.next_request();
        if request[0] == 2 {
            return request;
        }
        rig.arrive(2 * MS, &reply_to(&request));
    }
}

#[track_caller]
fn assert_2_is_read_within(rig: &mut Rig, time: Nanos) {
    rig.run_well(time);
    rig.line.records.clear();
    rig.run_well(100 * MS);
    assert!(rig.payloads(2).len() > 5);
}

#[test]
fn replies_that_wait_in_the_port_are_not_slow() {
    let mut rig = polling(serial());
    for _ in 0..5 {
        let request = next_request_to_2(&mut rig);
        rig.arrive(2 * MS, &reply_to(&request));
        rig.hold_up(HOLD_UP);
    }
    assert_2_is_read_within(&mut rig, 0);
    assert_eq!(rig.symptoms(), []);
}

#[test]
fn a_probe_that_ends_late_does_not_put_off_the_next() {
    let mut rig = polling(serial());
    while rig.line.unit_stats().all(|(_, online, _)| online) {
        next_request_to_2(&mut rig);
    }
    rig.hold_up(HOLD_UP);
    assert_2_is_read_within(&mut rig, 4 * SECOND);
}

#[test]
fn a_late_reply_is_no_later_for_being_read_late() {
    let mut rig = polling(serial());
    let request = next_request_to_2(&mut rig);
    rig.arrive(TIMEOUT + 10 * MS, &reply_to(&request));
    rig.run_silent(TIMEOUT + 5 * MS);
    rig.hold_up(HOLD_UP);
    assert!(matches!(rig.symptoms()[..], [Symptom::Late { by }] if by < TIMEOUT));
}

#[test]
fn a_late_reply_is_timed_rightly_by_a_line_that_has_taken_the_port_over() {
    let mut rig = polling(serial());
    rig.hold_up(HOLD_UP);
    rig.run_well(SECOND);
    let request = next_request_to_2(&mut rig);
    rig.arrive(TIMEOUT + 10 * MS, &reply_to(&request));
    rig.run_silent(TIMEOUT + 5 * MS);
    let mut earlier = std::mem::replace(&mut rig.line, Line::new(serial(), NEVER));
    rig.line.inherit(&mut earlier);
    rig.line.opened(rig.now);
    rig.run_silent(TIMEOUT);
    assert!(matches!(rig.symptoms()[..], [Symptom::Late { by }] if by < 10 * MS));
}

#[test]
fn a_gateway_is_no_slower_for_being_read_late() {
    let mut rig = polling(network(Framing::Rtu, Medium::Stream));
    let request = next_request_to_2(&mut rig);
    rig.arrive(10 * MS, &exception(&request, 0x0B));
    rig.hold_up(HOLD_UP);
    next_request_to_2(&mut rig);
    assert_2_is_read_within(&mut rig, SECOND);
}
