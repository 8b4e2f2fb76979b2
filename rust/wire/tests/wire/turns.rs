//! Many lines that the thread serves in one turn.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::Duration;

use kisanbus_protocol::checks::crc16;
use kisanbus_protocol::line::*;
use kisanbus_protocol::{MILLISECOND, SECOND};
use kisanbus_wire::{Event, now};
use rustix::io::Errno;
use rustix::termios::{Action, tcflow};

use crate::rig::*;

/// Serial lines, each with a copy of its terminal and with its far end.
fn terminals(rig: &Rig, count: usize) -> Vec<(OwnedFd, File)> {
    let terminal = |_| {
        let (near, far) = pseudo_terminal();
        rig.attach(rig.add(Medium::Serial), near.try_clone().unwrap());
        (near, far)
    };
    (0..count).map(terminal).collect()
}

/// Has each line scan a device of its own, all at the same times.
fn scan_together(rig: &Rig, count: usize, period: u64) {
    let first = now() + 100 * MILLISECOND;
    for device in 0..count {
        let scans = vec![(scan(Key { device, ..Key::default() }), period, first)];
        rig.wire.act(device, |line, _| line.set_scans(1, scans));
    }
}

fn reply(value: [u8; 2]) -> Vec<u8> {
    let frame = [1, 3, 2, value[0], value[1]];
    [&frame[..], &crc16(&frame).to_le_bytes()].concat()
}

/// The next `count` records, each as its device and its payload, sorted.
fn records(rig: &mut Rig, stream: usize, count: usize) -> Vec<(usize, Vec<u8>)> {
    let mut records = Vec::new();
    loop {
        let taken = rig.wire.outbox().take(stream, usize::MAX).0;
        records.extend(taken.iter().map(|s| (s.record.scan.key.device, s.record.payload.clone())));
        if records.len() >= count {
            records.sort();
            return records;
        }
        rig.wait_for(|event| matches!(event, Event::StreamReady(_)).then_some(()));
    }
}

#[test]
fn each_line_sends_its_request_once_and_gets_its_own_reply() {
    // More than one turn takes.
    const LINES: usize = 80;
    let mut rig = Rig::new();
    let mut ends = terminals(&rig, LINES);
    let stream = rig.wire.outbox().open_stream(1000);
    scan_together(&rig, LINES, 20 * MILLISECOND);
    for round in [1, 2, 0xFF, 4] {
        for (line, (_, far)) in ends.iter_mut().enumerate() {
            answer(far, &reply([round, line as u8]));
        }
        let wanted: Vec<_> = (0..LINES).map(|line| (line, vec![round, line as u8])).collect();
        assert_eq!(records(&mut rig, stream, LINES), wanted);
    }
}

#[test]
fn a_terminal_that_takes_no_request_is_lost_alone_and_never_gets_it_later() {
    const LINES: usize = 8;
    const STOPPED: usize = 3;
    let mut rig = Rig::new();
    let mut ends = terminals(&rig, LINES);
    tcflow(&ends[STOPPED].0, Action::OOff).unwrap();
    scan_together(&rig, LINES, 3600 * SECOND);
    assert_eq!(rig.lost(), (STOPPED, Errno::AGAIN.raw_os_error(), false));

    let (near, mut far) = ends.remove(STOPPED);
    tcflow(&near, Action::OOn).unwrap();
    ends.iter_mut().for_each(|(_, far)| answer(far, &SEVEN));
    // Another turn of writes, which would also carry out any that had been left waiting.
    (0..LINES).for_each(|index| rig.wire.act(index, |line, _| line.set_scans(1, Vec::new())));
    scan_together(&rig, LINES, 3600 * SECOND);
    ends.iter_mut().for_each(|(_, far)| answer(far, &SEVEN));
    File::from(near).write_all(b"marker").unwrap();
    let mut first = [0; 6];
    far.read_exact(&mut first).unwrap();
    assert_eq!(&first, b"marker");
    assert!(!rig.events.iter().any(|event| matches!(event, Event::PortLost { .. })));
}

#[test]
fn a_socket_that_takes_no_request_is_lost_alone_and_never_gets_it_later() {
    const LINES: usize = 8;
    const FULL: usize = 3;
    let mut rig = Rig::new();
    let mut peers: Vec<_> = (0..LINES).map(|_| UnixStream::pair().unwrap()).collect();
    for (near, _) in &peers {
        rig.attach(rig.add(Medium::Stream), near.try_clone().unwrap());
    }
    let (mut near, mut far) = peers.remove(FULL);
    let filled: usize = std::iter::from_fn(|| near.write(&[0; 8]).ok()).sum();
    scan_together(&rig, LINES, 3600 * SECOND);
    assert_eq!(rig.lost(), (FULL, Errno::AGAIN.raw_os_error(), false));

    far.read_exact(&mut vec![0; filled]).unwrap();
    peers.iter_mut().for_each(|(_, far)| answer(far, &SEVEN));
    (0..LINES).for_each(|index| rig.wire.act(index, |line, _| line.set_scans(1, Vec::new())));
    scan_together(&rig, LINES, 3600 * SECOND);
    peers.iter_mut().for_each(|(_, far)| answer(far, &SEVEN));
    near.write_all(b"marker").unwrap();
    let mut first = [0; 6];
    far.read_exact(&mut first).unwrap();
    assert_eq!(&first, b"marker");
}

#[test]
fn times_that_are_served_together_are_none_of_them_served_early() {
    const LINES: usize = 40;
    let mut rig = Rig::new();
    let stream = rig.wire.outbox().open_stream(1000);
    let first = now() + 100 * MILLISECOND;
    let due = |device: usize| first + device as u64 * MILLISECOND / 20;
    let mut peers = Vec::new();
    for device in 0..LINES {
        peers.push(rig.connect(rig.add(Medium::Stream)));
        // A scan with nothing to send is recorded at the time that it is served.
        let key = Key { device, ..Key::default() };
        let scan = Scan { unit: 1, steps: Vec::new(), key, layout: Box::new(()) };
        let scans = vec![(scan.into(), 3600 * SECOND, due(device))];
        rig.wire.act(device, |line, _| line.set_scans(1, scans));
    }
    assert_eq!(records(&mut rig, stream, LINES).len(), LINES);
    for device in 0..LINES {
        assert!(rig.wire.outbox().latest(device)[0].record.at >= due(device));
    }
}

#[test]
fn a_reply_that_waits_unread_while_the_thread_is_held_up_is_no_timeout_to_a_caller() {
    let mut rig = Rig::new();
    let index = rig.wire.add_line(line(Medium::Stream, SECOND), true);
    let other = rig.add(Medium::Stream);
    let (mut peer, mut other_peer) = (rig.connect(index), rig.connect(other));
    rig.wire.inspect(other, |_| {
        // The thread wakes for this byte, and waits for the lock that is held here.
        other_peer.write_all(&[0]).unwrap();
        sleep(Duration::from_millis(100));
        rig.request(index, 1);
        answer(&mut peer, &SEVEN);
        sleep(Duration::from_millis(1100));
        rig.wire.act(index, |_, _| ());
    });
    assert_eq!(rig.result(index, 1), Ok(vec![0, 7]));
}
