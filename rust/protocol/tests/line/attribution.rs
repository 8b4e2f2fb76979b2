//! No reply is ever taken for another request's.

use std::sync::Arc;

use kisanbus_protocol::framing::Framing;
use kisanbus_protocol::line::*;
use kisanbus_protocol::{Fault, Nanos, Request};

use crate::rig::*;

/// Checks that every register holds its own address, and counts the good steps.
fn good_steps(rig: &Rig, addresses: &[u16]) -> usize {
    let mut good = 0;
    for record in &rig.line.records {
        let size = record.scan.steps[0].request.payload_size();
        for (step, address) in addresses.iter().enumerate() {
            if record.fault(step).is_none() {
                assert_eq!(record.payload[step * size..][..2], address.to_be_bytes());
                good += 1;
            }
        }
    }
    good
}

#[test]
fn a_late_reply_is_never_taken_for_the_next_request() {
    for lateness in (101..2000).step_by(7) {
        let mut rig = Rig::new(serial());
        rig.line.set_policy(1, polled());
        rig.poll(scan(&[read(1, 0, 1), read(1, 500, 1)]), 0, 0);
        let mut free_at = lateness * MS;
        rig.run(6000 * MS, |now, request| {
            free_at = free_at.max(now) + 2 * MS;
            vec![(free_at - now, reply_to(request))]
        });
        assert!(good_steps(&rig, &[0, 500]) > 100);
        assert_eq!(rig.faults(1).last(), Some(&None));
    }
}

#[test]
fn no_mix_of_late_lost_doubled_and_refused_replies_gives_a_wrong_value() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (count, datagram) = (random.u16(1..4), seed % 3 == 0);
        let mut rig =
            Rig::new(if datagram { network(Framing::Rtu, Medium::Datagram) } else { serial() });
        for unit in 1..=2 {
            rig.line.set_policy(unit.into(), Policy { retries: random.u8(..3), ..polled() });
            rig.poll(scan(&[0, 500, 900].map(|at| read(unit, at, count))), 0, 0);
        }
        let mut free_at: [Nanos; 3] = [0; 3];
        rig.run(20_000 * MS, |now, request| {
            let free_at = &mut free_at[usize::from(request[0])];
            let delay = if random.u8(..10) == 0 { random.u64(50..600) } else { 2 };
            *free_at = now.max(*free_at) + delay * MS;
            let (after, reply) = (*free_at - now, reply_to(request));
            match random.u8(..20) {
                0 | 1 => vec![],
                2 => vec![(after, rtu(&[request[0], request[1] | 0x80, 4]))],
                3 | 4 if datagram => {
                    *free_at += 3 * MS;
                    vec![(after, reply.clone()), (after + 3 * MS, reply)]
                }
                _ => vec![(after, reply)],
            }
        });
        assert!(good_steps(&rig, &[0, 500, 900]) > 10, "seed {seed}");
    }
}

#[test]
fn a_late_exception_is_not_the_next_requests() {
    let mut rig = Rig::new(Settings { policy: Policy { retries: 0, ..policy() }, ..serial() });
    rig.line.request(1, read(1, 0, 1));
    rig.line.request(2, read(1, 500, 2));
    rig.next_request();
    let second = rig.next_request();
    rig.arrive(MS, &rtu(&[1, 0x83, 2]));
    rig.arrive(5 * MS, &reply_to(&second));
    rig.run(1000 * MS, |_, request| vec![(6 * MS, reply_to(request))]);
    assert_eq!(rig.result(2), Ok(vec![1, 0xF4, 1, 0xF5]));
}

#[test]
fn a_unit_that_ignores_most_fences_still_recovers() {
    let mut rig = Rig::new(serial());
    rig.line.set_policy(1, polled());
    rig.poll(scan(&[read(1, 7, 1)]), 100 * MS, 0);
    rig.run_silent(60_000 * MS);
    rig.run(20_000 * MS, |_, request| {
        (request[1] == 3).then(|| (2 * MS, reply_to(request))).into_iter().collect()
    });
    assert_eq!(rig.faults(1).last(), Some(&None));
}

#[test]
fn a_fence_keeps_to_the_requests_own_addresses_when_told_to() {
    let mut rig = Rig::new(serial());
    rig.line.set_policy(1, Policy { fence_other_addresses: false, ..polled() });
    rig.poll(scan(&[read(1, 5, 1)]), 100 * MS, 0);
    rig.run_silent(60_000 * MS);
    let mut reads = rig.sent.iter().filter(|sent| sent.1[1] <= 4);
    assert!(reads.all(|sent| sent.1[1..6] == [3, 0, 5, 0, 1]));
}

#[test]
fn a_late_reply_with_no_address_is_not_taken_for_another_units() {
    let inputs = |unit: u8| {
        let text = format!("${unit:02X}6");
        Arc::new(Request::nudam(unit, &text, Some("!{h2}{h2}00"), false, false).unwrap())
    };
    let mut rig = Rig::new(Settings { framing: Framing::Nudam, ..serial() });
    rig.line.set_policy(1, Policy { retries: 0, ..policy() });
    rig.line.request(1, inputs(1));
    rig.line.request(2, inputs(2));
    rig.next_request();
    assert_eq!(rig.next_request(), b"$026\r");
    rig.arrive(MS, b"!111100\r");
    rig.arrive(4 * MS, b"!222200\r");
    rig.run(1000 * MS, |_, request| {
        let reply: &[u8] = if request == b"$026\r" { b"!222200\r" } else { b"!02400600\r" };
        vec![(4 * MS, reply.into())]
    });
    assert_eq!((rig.fault(1).0, rig.result(2)), (Fault::Timeout, Ok(vec![0, 0x22, 0, 0x22])));
}

#[test]
fn a_request_that_was_unanswered_before_a_reconnection_is_still_fenced_after_it() {
    let mut rig = Rig::new(network(Framing::Rtu, Medium::Stream));
    rig.line.request(1, read(1, 0, 1));
    let before = rig.next_request();
    rig.line.cancel(1);
    rig.line.closed(rig.now, rig.now + 1000 * MS);
    rig.line.opened(rig.now);
    rig.line.request(2, read(1, 500, 1));
    rig.arrive(MS, &reply_to(&before));
    rig.run_well(500 * MS);
    assert_eq!(rig.result(2), Ok(vec![1, 0xF4]));
}

#[test]
fn a_scan_is_discarded_when_its_scaling_has_changed() {
    let mut rig = Rig::new(serial());
    rig.line.set_policy(1, Policy { needs_verification: true, ..polled() });
    let mut checked = scan(&[read(1, 3, 2)]);
    Arc::get_mut(&mut checked).unwrap().steps[0].scaling_checks.push((3, 0xFF, 99));
    rig.poll(checked, 10 * MS, 0);
    rig.line.resume(rig.now, 1, 0);
    rig.run_well(100 * MS);
    rig.line.resume(rig.now, 1, 0);
    rig.run_well(100 * MS);
    assert_eq!((rig.line.records.len(), rig.sent.len()), (0, 1));
    assert!(rig.line.notices.contains(&Notice::Unverified(1)));
}

#[test]
fn a_lost_reply_costs_no_more_fences_for_all_that_other_units_have_lost() {
    let nudam = |unit, text, reply| {
        Arc::new(Request::nudam(unit, text, Some(reply), false, false).unwrap())
    };
    let policy = Policy { retries: 0, ..policy() };
    let mut rig = Rig::new(Settings { framing: Framing::Nudam, policy, ..serial() });
    // Every reply of unit 1 could be the answer to this, and both of its fences go unanswered too.
    let model = nudam(1, "$01K", "!{a}{t}");
    let own = [nudam(1, "$012", "!{a}{h2}{h2}{h2}"), nudam(1, "$01F", "!{a}{c}{c}.{t}")];
    let others = vec![nudam(2, "$022", "!{a}{h2}{h2}{h2}"); 40];
    let lost = [&own[..], &others, &own, std::slice::from_ref(&model)].concat();
    for (ticket, request) in (1..).zip(lost) {
        rig.line.request(ticket, request);
        rig.run_silent(5 * TIMEOUT);
    }
    rig.line.request(0, model);
    rig.run(10 * TIMEOUT, |_, request| {
        let reply: &[u8] = match request {
            b"$01K\r" => b"!016412\r",
            b"$01F\r" => b"!01A3.50\r",
            _ => b"!01010900\r",
        };
        vec![(2 * MS, reply.into())]
    });
    assert_eq!(rig.result(0).map(|text| text[..4].to_vec()), Ok(b"6412".into()));
}
