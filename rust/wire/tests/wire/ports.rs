//! The thread and its lines, on real descriptors.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;

use kisanbus_protocol::line::*;
use kisanbus_protocol::{Fault, MILLISECOND, SECOND};
use kisanbus_wire::{Event, Wire, now};
use rustix::io::Errno;

use crate::rig::*;

fn tcp_pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let far = listener.accept().unwrap().0;
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    (near, far)
}

#[test]
fn a_request_is_answered_over_tcp() {
    let (mut rig, (near, mut far)) = (Rig::new(), tcp_pair());
    let index = rig.add(Medium::Stream);
    rig.attach(index, near);
    rig.assert_reads_seven(index, &mut far);
}

#[test]
fn an_empty_datagram_does_not_close_a_udp_port() {
    let (mut rig, [near, far]) =
        (Rig::new(), [0; 2].map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()));
    near.connect(far.local_addr().unwrap()).unwrap();
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    let index = rig.add(Medium::Datagram);
    rig.attach(index, near);
    rig.request(index, 1);
    let mut request = [0; 64];
    let (size, sender) = far.recv_from(&mut request).unwrap();
    assert_eq!(request[..size], READ);
    for datagram in [&[][..], &SEVEN] {
        far.send_to(datagram, sender).unwrap();
    }
    assert_eq!(rig.result(index, 1), Ok(vec![0, 7]));
}

#[test]
fn a_terminal_that_marks_errors_passes_ff_as_data() {
    let (mut rig, (near, mut far)) = (Rig::new(), pseudo_terminal());
    let index = rig.add(Medium::Serial);
    rig.attach(index, near);
    rig.request(index, 1);
    answer(&mut far, &[1, 3, 2, 0xFF, 0xFF, 0xB9, 0xF4]);
    assert_eq!(rig.result(index, 1), Ok(vec![0xFF, 0xFF]));
}

#[test]
fn a_timeout_that_a_caller_brings_forward_is_kept_by_the_thread() {
    let mut rig = Rig::new();
    let index = rig.wire.add_line(line(Medium::Stream, 20 * MILLISECOND), true);
    let _silent = rig.connect(index);
    let distant = vec![(scan(Key::default()), SECOND, now() + 3600 * SECOND)];
    rig.wire.act(index, |line, _| line.set_scans(1, distant));
    let began = now();
    rig.request(index, 1);
    assert_eq!(rig.result(index, 1).unwrap_err().fault, Fault::Timeout);
    assert!(now() >= began + 20 * MILLISECOND);
}

#[test]
fn scans_go_on_while_the_application_collects_nothing() {
    let rig = Rig::new();
    let (index, stream) = (rig.add(Medium::Stream), rig.wire.outbox().open_stream(100));
    let mut far = rig.connect(index);
    let scans = vec![(scan(Key::default()), 2 * MILLISECOND, 0)];
    rig.wire.act(index, |line, _| line.set_scans(1, scans));
    (0..20).for_each(|_| answer(&mut far, &SEVEN));
    answer(&mut far, &[]);
    // The thread posts its records before it lets go of the line.
    rig.wire.inspect(index, |_| ());
    let (records, _) = rig.wire.outbox().take(stream, usize::MAX);
    assert_eq!(records.len(), 20);
    assert!(records.iter().all(|stamped| stamped.record.payload == [0, 7]));
}

#[test]
fn several_lines_are_given_work_in_one_call() {
    let mut rig = Rig::new();
    let indexes = [0; 3].map(|_| rig.add(Medium::Stream));
    let peers = indexes.map(|index| rig.connect(index));
    rig.wire.act_on_all(&indexes, |line, _| line.request(1, read()));
    for (index, mut far) in indexes.into_iter().zip(peers) {
        answer(&mut far, &SEVEN);
        assert_eq!(rig.result(index, 1), Ok(vec![0, 7]));
    }
}

#[test]
fn lines_come_and_go_in_one_place_while_another_waits_for_its_reply() {
    let mut rig = Rig::new();
    let steady = rig.add(Medium::Stream);
    let mut steady_far = rig.connect(steady);
    for ticket in 0..100 {
        rig.request(steady, ticket);
        let index = rig.add(Medium::Stream);
        assert_eq!(index, 1);
        let mut far = rig.connect(index);
        rig.assert_reads_seven(index, &mut far);
        assert_eq!(rig.wire.inspect(index, |line| line.unit_stats().next().unwrap().2.replies), 1);
        // It goes with a timer set, and with bytes on their way.
        rig.request(index, 8);
        answer(&mut far, &SEVEN[..3]);
        drop(rig.wire.detach(index).unwrap());
        rig.wire.remove_line(index);
        answer(&mut steady_far, &SEVEN);
        assert_eq!(rig.result(steady, ticket), Ok(vec![0, 7]));
    }
    assert!(rig.events.iter().all(|event| matches!(event, Event::Notice(_, Notice::Answering))));
}

#[test]
fn a_peer_that_closes_is_reported_after_its_last_reply_and_the_line_takes_a_new_port() {
    let mut rig = Rig::new();
    let index = rig.add(Medium::Stream);
    let mut far = rig.connect(index);
    rig.request(index, 1);
    answer(&mut far, &SEVEN);
    drop(far);
    assert_eq!((rig.result(index, 1), rig.lost()), (Ok(vec![0, 7]), (index, 0, true)));
    assert!(rig.wire.detach(index).is_some() && rig.wire.detach(index).is_none());
    let mut far = rig.connect(index);
    rig.assert_reads_seven(index, &mut far);
}

#[test]
fn a_reset_is_reported_with_its_errno_and_the_request_fails_as_offline() {
    let (mut rig, (near, far)) = (Rig::new(), tcp_pair());
    let index = rig.add(Medium::Stream);
    rig.attach(index, near);
    rig.request(index, 1);
    // Closing with unread bytes resets the connection.
    far.peek(&mut [0]).unwrap();
    drop(far);
    assert_eq!(rig.lost(), (index, Errno::CONNRESET.raw_os_error(), false));
    assert_eq!(rig.result(index, 1).unwrap_err().fault, Fault::Offline);
}

#[test]
fn a_terminal_that_is_unplugged_is_reported() {
    let (mut rig, (near, far)) = (Rig::new(), pseudo_terminal());
    let index = rig.add(Medium::Serial);
    rig.attach(index, near);
    drop(far);
    assert_eq!(rig.lost().0, index);
    assert!(!rig.wire.inspect(index, |line| line.is_open()));
}

#[test]
fn a_port_that_cannot_take_a_request_is_lost() {
    let (mut rig, (mut near, _far)) = (Rig::new(), UnixStream::pair().unwrap());
    near.set_nonblocking(true).unwrap();
    while near.write(&[0; 1024]).is_ok() {}
    let index = rig.add(Medium::Stream);
    rig.attach(index, near);
    rig.request(index, 1);
    assert_eq!(rig.lost(), (index, Errno::AGAIN.raw_os_error(), false));
}

#[test]
fn a_babbling_port_is_read_within_its_allowance_and_holds_up_no_other() {
    let (mut rig, began) = (Rig::new(), now());
    let [noisy, sound] = [0; 2].map(|_| rig.add(Medium::Stream));
    let [mut noisy_far, mut sound_far] = [noisy, sound].map(|index| rig.connect(index));
    noisy_far.set_write_timeout(Some(PATIENCE)).unwrap();
    // More than a socket holds, so the port must be read again after each pause.
    let babble =
        thread::spawn(move || noisy_far.write_all(&vec![0x55; 1 << 20]).map(|()| noisy_far));
    while !babble.is_finished() {
        rig.assert_reads_seven(sound, &mut sound_far);
    }
    let mut noisy_far = babble.join().unwrap().unwrap();
    let junk = rig.wire.inspect(noisy, |line| line.stats().junk_bytes);
    let windows = (now() - began) / (20 * MILLISECOND) + 1;
    assert!(junk > 0 && junk <= windows * 40 * 1024, "{junk} bytes in {windows} windows");
    rig.assert_reads_seven(noisy, &mut noisy_far);
}

#[test]
fn work_that_is_given_before_the_start_is_done_after_it() {
    let wire = Arc::new(Wire::default());
    let index = wire.add_line(line(Medium::Stream, 60 * SECOND), true);
    wire.act(index, |line, _| line.request(1, read()));
    let (near, mut far) = UnixStream::pair().unwrap();
    near.set_nonblocking(true).unwrap();
    let refused = wire.attach(index, near.try_clone().unwrap().into());
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::NotConnected);
    wire.start().unwrap();
    assert_eq!(wire.start().unwrap_err().kind(), ErrorKind::AlreadyExists);
    wire.attach(index, near.into()).unwrap();
    answer(&mut far, &SEVEN);
    wire.stop();
}

#[test]
fn stopping_ends_the_thread_and_leaves_the_ports_to_be_detached() {
    let rig = Rig::new();
    let index = rig.add(Medium::Stream);
    let mut far = rig.connect(index);
    rig.request(index, 1);
    answer(&mut far, &[]);
    rig.wire.stop();
    rig.wire.stop();
    assert_eq!(Arc::strong_count(&rig.wire), 1, "the thread has let go of the wire");
    drop(rig.wire.detach(index).unwrap());
    assert_eq!(far.read(&mut [0]).unwrap(), 0);
    let (near, _far) = UnixStream::pair().unwrap();
    assert_eq!(rig.wire.attach(index, near.into()).unwrap_err().kind(), ErrorKind::NotConnected);
}
