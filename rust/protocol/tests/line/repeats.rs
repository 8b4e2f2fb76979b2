//! Replies that come twice, and real replies that follow an exception.

use std::sync::Arc;

use kisanbus_protocol::framing::Framing;
use kisanbus_protocol::line::*;
use kisanbus_protocol::{Fault, Nanos, Request, SECOND};

use crate::rig::*;

const ADDRESSES: [u16; 2] = [0, 500];

/// What a register holds, by its address and how often it has been read.
type Contents = fn(u16, u16) -> u16;
const DISTINCT: Contents = |address, _| address;
const COUNTING: Contents = |address, reads| address * 64 + reads;
const ONE_COUNTING: Contents = |address, reads| if address == 0 { 0 } else { reads + 1 };
const ZERO: Contents = |_, _| 0;
const TOGETHER: Contents = |_, reads| reads;
const TOGETHER_SLOWLY: Contents = |_, reads| reads / 5;
const PARTING: Contents = |address, reads| if reads < 25 { 0 } else { address + reads };

/// A device that takes 10 ms, and sends a reply again after its `repeat_after`th request.
struct Device {
    contents: Contents,
    reads: [u16; 2],
    replies: Vec<Vec<u8>>,
    free_at: Nanos,
    /// After which request, how many replies back, and how much later.
    repeat: Option<(usize, usize, Nanos)>,
    /// Whether it does nothing else until it has sent the repeat.
    blocks: bool,
}

impl Device {
    fn new(contents: Contents, repeat: Option<(usize, usize, Nanos)>, blocks: bool) -> Device {
        Device { contents, reads: [0; 2], replies: Vec::new(), free_at: 0, repeat, blocks }
    }

    fn answer(&mut self, now: Nanos, request: &[u8]) -> Vec<(Nanos, Vec<u8>)> {
        let reply = reply_with(request, |address| {
            let reads = &mut self.reads[usize::from(address > 0)];
            *reads += 1;
            (self.contents)(address, *reads - 1)
        });
        self.free_at = self.free_at.max(now) + 10 * MS;
        self.replies.push(reply.clone());
        let mut frames = vec![(self.free_at - now, reply)];
        if let Some((after, back, delay)) = self.repeat.filter(|r| r.0 + 1 == self.replies.len()) {
            frames.push((self.free_at + delay - now, self.replies[after - back].clone()));
            self.free_at += if self.blocks { delay } else { 0 };
        }
        frames
    }
}

fn polling(settings: Settings, period: Nanos) -> Rig {
    let mut rig = Rig::new(settings);
    rig.line.set_policy(1, polled());
    rig.poll(scan(&ADDRESSES.map(|at| read(1, at, 1))), period, 0);
    rig
}

fn values(rig: &Rig, step: usize) -> Vec<u16> {
    let good = rig.line.records.iter().filter(|record| record.fault(step).is_none());
    good.map(|r| u16::from_be_bytes([r.payload[2 * step], r.payload[2 * step + 1]])).collect()
}

/// Reads the two addresses in turn, each awaited. Gives the values of each.
fn await_reads(rig: &mut Rig, device: &mut Device, count: u64) -> [Vec<u16>; 2] {
    let mut values = [Vec::new(), Vec::new()];
    for ticket in 0..count {
        rig.line.notices.clear();
        rig.line.request(ticket, read(1, ADDRESSES[ticket as usize % 2], 1));
        while !rig.line.notices.iter().any(|notice| matches!(notice, Notice::Done(..))) {
            rig.run(MS / 4, |now, request| device.answer(now, request));
        }
        let payload = rig.result(ticket).unwrap();
        values[ticket as usize % 2].push(u16::from_be_bytes([payload[0], payload[1]]));
    }
    values
}

fn every_repeat(mut check: impl FnMut(Device, String)) {
    for (kind, contents) in [DISTINCT, COUNTING, ONE_COUNTING, PARTING].into_iter().enumerate() {
        for (after, back) in [(0, 0), (1, 0), (40, 0), (41, 0), (40, 1), (40, 2), (41, 6), (41, 7)]
        {
            for (delay, blocks) in
                [1, 3, 8, 11, 12, 15, 30].into_iter().zip([true, false].repeat(4))
            {
                for blocks in [blocks, !blocks] {
                    let case = format!("{kind}: {back} before {after}, {delay} ms, {blocks}");
                    check(Device::new(contents, Some((after, back, delay * MS)), blocks), case);
                }
            }
        }
    }
}

#[track_caller]
fn assert_own(device: &Device, step: usize, values: &[u16], case: &str) {
    let held: Vec<_> =
        (0..device.reads[step]).map(|reads| (device.contents)(ADDRESSES[step], reads)).collect();
    assert!(values.iter().all(|value| held.contains(value)), "{case}: {values:?}");
    assert!(values.len() > 30, "{case}");
}

#[test]
fn a_repeat_never_passes_in_a_scan_and_leaves_no_lag() {
    for period in [0, 25 * MS, 100 * MS] {
        every_repeat(|mut device, case| {
            let mut rig = polling(serial(), period);
            rig.run(4 * SECOND, |now, request| device.answer(now, request));
            rig.line.poll_until(0);
            rig.run(SECOND, |now, request| device.answer(now, request));
            for (step, address) in ADDRESSES.into_iter().enumerate() {
                let values = values(&rig, step);
                assert_own(&device, step, &values, &case);
                let last = (device.contents)(address, device.reads[step] - 1);
                assert_eq!(values.last(), Some(&last), "{case}");
            }
        });
    }
}

#[test]
fn a_repeat_never_passes_in_awaited_reads() {
    every_repeat(|mut device, case| {
        let values = await_reads(&mut Rig::new(serial()), &mut device, 100);
        (0..2).for_each(|step| assert_own(&device, step, &values[step], &case));
    });
}

#[test]
fn a_first_repeat_does_not_pass_for_a_reply_that_is_lost_late_or_damaged() {
    let fates = ["lost", "late", "damaged"];
    for (contents, period) in [(DISTINCT, 0), (COUNTING, 0), (COUNTING, 100 * MS), (PARTING, 0)] {
        // Registers that were once equal are not read again for being so.
        let were_equal = contents(0, 0) == contents(500, 0);
        for fate in &fates[if were_equal { 2 } else { 0 }..] {
            let mut device = Device::new(contents, Some((60, 0, 15 * MS)), false);
            let mut rig = polling(serial(), period);
            rig.run(8 * SECOND, |now, request| {
                let mut frames = device.answer(now, request);
                match *fate {
                    _ if device.replies.len() != 62 => {}
                    "lost" => frames.clear(),
                    "late" => {
                        frames[0].0 += 80 * MS;
                        device.free_at += 80 * MS;
                    }
                    _ => frames[0].1[4] ^= 1,
                }
                frames
            });
            (0..2).for_each(|step| assert_own(&device, step, &values(&rig, step), fate));
        }
    }
}

#[test]
fn a_first_repeat_does_not_pass_for_the_lost_reply_of_a_register_that_equals_a_third() {
    let mut rig = Rig::new(serial());
    rig.line.set_policy(1, polled());
    rig.poll(scan(&[0, 500, 600].map(|at| read(1, at, 1))), 0, 0);
    let mut count = 0;
    rig.run(2 * SECOND, |_, request| {
        let reply = reply_with(request, |address| address.min(500));
        count += 1;
        match count {
            31 => vec![(5 * MS, reply.clone()), (13 * MS, reply)],
            32 => vec![],
            _ => vec![(5 * MS, reply)],
        }
    });
    let values = values(&rig, 1);
    assert!(values.len() > 50 && values.iter().all(|&value| value == 500), "{values:?}");
}

#[test]
fn an_awaited_read_of_a_flag_that_clears_is_not_sent_again_for_equalling_another() {
    let flag: Contents = |address, reads| u16::from(address == 0 || reads == 10);
    let values = await_reads(&mut Rig::new(serial()), &mut Device::new(flag, None, false), 40);
    assert_eq!(values[1], (0..20).map(|reads| flag(500, reads)).collect::<Vec<_>>());
}

#[test]
fn registers_that_come_to_be_equal_cost_one_more_read_each() {
    let meeting: Contents = |address, reads| if reads < 10 { address } else { 1 + reads / 5 % 3 };
    let (mut rig, mut device) = (polling(serial(), 100 * MS), Device::new(meeting, None, false));
    rig.run(60 * SECOND - 10 * MS, |now, request| device.answer(now, request));
    assert_eq!((values(&rig, 0).len(), values(&rig, 1).len()), (600, 600));
    assert!((1201..=1202).contains(&rig.sent.len()), "{}", rig.sent.len());
}

#[test]
fn a_single_request_does_not_stay_one_reply_behind() {
    let mut device = Device::new(COUNTING, Some((40, 0, 8 * MS)), false);
    let mut rig = Rig::new(serial());
    rig.poll(scan(&[read(1, 0, 1)]), 0, 0);
    rig.run(SECOND, |now, request| device.answer(now, request));
    assert_eq!(rig.line.stats().stray_frames, 1);
}

/// `cargo test --test line healthy -- --nocapture` prints the figures.
#[test]
fn a_healthy_bus_pays_no_transaction_and_little_time_for_equal_values() {
    // The device's 10 ms, and t3.5.
    let limit = 60.0 / 0.011_75;
    for (name, contents, scans, awaited) in [
        ("distinct", DISTINCT, 0.99, 0.99),
        ("counting", COUNTING, 0.99, 0.99),
        ("one counting", ONE_COUNTING, 0.99, 0.98),
        ("zero", ZERO, 0.99, 0.98),
        ("together", TOGETHER, 0.99, 0.98),
        ("together, every fifth scan", TOGETHER_SLOWLY, 0.95, 0.7),
    ] {
        let (mut rig, mut device) = (polling(serial(), 0), Device::new(contents, None, false));
        rig.run(60 * SECOND, |now, request| device.answer(now, request));
        rig.line.poll_until(0);
        rig.run(SECOND, |now, request| device.answer(now, request));
        let share = rig.sent.len() as f64 / limit;
        assert_eq!((values(&rig, 0).len() + values(&rig, 1).len()), rig.sent.len(), "{name}");

        let (mut rig, mut device) = (Rig::new(serial()), Device::new(contents, None, false));
        await_reads(&mut rig, &mut device, 2000);
        let awaited_share = 2000.0 * 11.75 * MS as f64 / rig.now as f64;
        println!(
            "{name}: {:.1} scans/s, {share:.3}; awaited {awaited_share:.3}",
            share * limit / 120.0
        );
        assert!(share > scans && awaited_share > awaited && rig.sent.len() == 2000, "{name}");

        let (mut rig, mut device) =
            (polling(serial(), 100 * MS), Device::new(contents, None, false));
        rig.run(60 * SECOND - 10 * MS, |now, request| device.answer(now, request));
        assert_eq!((rig.sent.len(), values(&rig, 1).len()), (1200, 600), "{name}");
    }
}

#[test]
fn a_repeated_exception_is_not_the_next_requests() {
    let mut rig = Rig::new(serial());
    rig.line.request(1, read(1, 0, 1));
    rig.line.request(2, read(1, 500, 2));
    let refusal = exception(&rig.next_request(), 2);
    rig.arrive(10 * MS, &refusal);
    rig.arrive(18 * MS, &refusal);
    rig.run(SECOND, |_, request| vec![(10 * MS, reply_to(request))]);
    assert_eq!((rig.fault(1).0, rig.result(2)), (Fault::Exception(2), Ok(vec![1, 0xF4, 1, 0xF5])));
}

#[test]
fn a_repeated_confirmation_does_not_confirm_the_next_write() {
    let set = |value| Arc::new(Request::modbus(1, &[16, 0, 5, 0, 1, 2, 0, value]).unwrap());
    for (writes, refused) in [(1, true), (1, false), (20, true)] {
        let mut rig = Rig::new(serial());
        (1..=writes + 1).for_each(|value| rig.line.request(value.into(), set(value)));
        rig.run(3 * SECOND, |_, request| match *request {
            [_, 16, .., value, _, _] if value == writes => {
                vec![(10 * MS, reply_to(request)), (18 * MS, reply_to(request))]
            }
            [_, 16, .., value, _, _] if value > writes => {
                refused.then(|| (10 * MS, exception(request, 3))).into_iter().collect()
            }
            _ => vec![(10 * MS, reply_to(request))],
        });
        assert!(rig.result(writes.into()).is_ok() && rig.result((writes + 1).into()).is_err());
    }
}

#[test]
fn a_repeat_with_no_address_is_not_taken_for_another_units() {
    for after in 0..30 {
        let mut rig = Rig::new(Settings { framing: Framing::Nudam, ..serial() });
        for unit in 1..=3 {
            let text = format!("${unit:02X}6");
            let inputs = Request::nudam(unit, &text, Some("!{h2}{h2}00"), false, false);
            rig.poll(scan(&[Arc::new(inputs.unwrap())]), 0, 0);
        }
        let mut count = 0;
        rig.run(2 * SECOND, |_, request| {
            count += 1;
            let reply = [b"!0", &request[2..3], b"0000\r"].concat();
            let repeat = (count == after + 1).then(|| (18 * MS, reply.clone()));
            [(10 * MS, reply)].into_iter().chain(repeat).collect()
        });
        let good: Vec<_> = rig.line.records.iter().filter(|r| r.fault(0).is_none()).collect();
        assert!(
            good.len() > 100 && good.iter().all(|r| r.payload[1] == r.scan.unit as u8),
            "{after}"
        );
    }
}

#[test]
fn the_real_reply_after_an_exception_is_not_taken_for_the_next_request() {
    for (code, deaf) in [5, 6, 0x0B].into_iter().flat_map(|code| [(code, false), (code, true)]) {
        for (after, delay) in (0..8).flat_map(|after| [5, 30, 80, 95].map(|ms| (after, ms * MS))) {
            let (mut rig, mut device) = (polling(serial(), 0), Device::new(COUNTING, None, false));
            let mut working_until = 0;
            rig.run(3 * SECOND, |now, request| match device.replies.len() {
                _ if deaf && now < working_until => vec![],
                count if count == after => {
                    working_until = now + delay;
                    let reply = device.answer(now, request).remove(0).1;
                    vec![(2 * MS, exception(request, code)), (2 * MS + delay, reply)]
                }
                _ => device.answer(now, request),
            });
            let case = format!("{code} after {after}, {delay}, {deaf}");
            (0..2).for_each(|step| assert_own(&device, step, &values(&rig, step), &case));
        }
    }
}

#[test]
fn a_unit_that_is_often_busy_is_not_waited_for_each_time() {
    let (mut rig, mut count) = (polling(serial(), 0), 0);
    rig.run(10 * SECOND, |_, request| {
        count += 1;
        vec![(2 * MS, if count % 10 == 0 { exception(request, 6) } else { reply_to(request) })]
    });
    assert!(rig.faults(1).len() > 700 && rig.faults(1).iter().all(Option::is_none));
}

#[test]
fn no_mix_of_repeats_with_late_lost_and_deferred_replies_gives_a_wrong_value() {
    let seeds = std::env::var("SEEDS").map_or(60, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let medium = [Medium::Stream, Medium::Datagram][seed as usize % 2];
        let settings = if seed % 3 == 0 { network(Framing::Rtu, medium) } else { serial() };
        let mut rig = polling(
            Settings { trace: true, ..settings },
            [0, 0, 30 * MS, 200 * MS][random.usize(..4)],
        );
        let (mut free_at, mut sent, mut reads) = (0, Vec::<Vec<u8>>::new(), 0_u16);
        let change_every = [1, 7, u16::MAX][random.usize(..3)];
        rig.run(30 * SECOND, |now, request| {
            reads += 1;
            // The top bit tells the two addresses apart.
            let reply =
                reply_with(request, |at| u16::from(at >= 500) << 15 | (reads / change_every));
            let fault = if sent.len() == 10 {
                0
            } else if sent.len() < 20 {
                99
            } else {
                random.u8(..100)
            };
            free_at = now.max(free_at) + if fault == 1 { random.u64(50..400) } else { 5 } * MS;
            let after = free_at - now;
            match fault {
                0 => {
                    sent.push(reply.clone());
                    let old = sent[sent.len() - random.usize(1..5)].clone();
                    vec![(after, reply), (after + random.u64(1..20) * MS, old)]
                }
                2 => vec![],
                3 => vec![(after, exception(request, 4))],
                4 => vec![(after, exception(request, 5)), (after + 80 * MS, reply)],
                _ => {
                    sent.push(reply.clone());
                    vec![(after, reply)]
                }
            }
        });
        for step in 0..2 {
            let mut good = rig.line.records.iter().filter(|record| record.fault(step).is_none());
            if let Some(wrong) =
                good.find(|record| usize::from(record.payload[2 * step] >> 7) != step)
            {
                panic!(
                    "seed {seed} step {step} at {}:\n{}",
                    wrong.at / MS,
                    rig.trace_around(wrong.at)
                );
            }
            assert!(values(&rig, step).len() > 100, "seed {seed}");
        }
    }
}
