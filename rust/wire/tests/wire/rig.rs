//! A running wire, and the far ends of its ports.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use kisanbus_protocol::framing::Framing;
use kisanbus_protocol::line::*;
use kisanbus_protocol::{NEVER, Nanos, Request, SECOND, Timing};
use kisanbus_wire::{Event, Wire};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Only a test that fails waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// Unit 1's holding register 0, and a reply of 7.
pub const READ: [u8; 8] = [1, 3, 0, 0, 0, 1, 0x84, 0x0A];
pub const SEVEN: [u8; 7] = [1, 3, 2, 0, 7, 0xF9, 0x86];

pub fn read() -> Arc<Request> {
    Arc::new(Request::modbus(1, &[3, 0, 0, 0, 1]).unwrap())
}

pub fn scan(key: Key) -> Arc<Scan> {
    let steps = vec![Step { request: read(), scaling_checks: vec![], divisible_from: NEVER }];
    Arc::new(Scan { unit: 1, steps, key, layout: Box::new(()) })
}

pub fn line(medium: Medium, timeout: Nanos) -> Line {
    let policy = Policy { timeout, retries: 0, fence: false, ..Policy::default() };
    Line::new(Settings { policy, ..Settings::new(Framing::Rtu, medium, Timing::default()) }, NEVER)
}

/// Plays unit 1 for one transaction.
pub fn answer(peer: &mut (impl Read + Write), reply: &[u8]) {
    let mut request = [0; 8];
    peer.read_exact(&mut request).unwrap();
    assert_eq!(request, READ);
    peer.write_all(reply).unwrap();
}

/// The terminal, set up as a serial port is, and its far end.
pub fn pseudo_terminal() -> (OwnedFd, File) {
    use rustix::fs::{Mode, OFlags, open};
    use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
    use rustix::termios::{InputModes, OptionalActions, tcgetattr, tcsetattr};
    let far = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&far).and_then(|()| unlockpt(&far)).unwrap();
    let name = ptsname(&far, Vec::new()).unwrap();
    let near = open(name, OFlags::RDWR | OFlags::NOCTTY, Mode::empty()).unwrap();
    let mut modes = tcgetattr(&near).unwrap();
    modes.make_raw();
    modes.input_modes |= InputModes::PARMRK;
    tcsetattr(&near, OptionalActions::Now, &modes).unwrap();
    (near, far.into())
}

pub struct Rig {
    pub wire: Arc<Wire>,
    wake_pipe: RawFd,
    /// Collected, and not yet waited for.
    pub events: VecDeque<Event>,
}

impl Rig {
    pub fn new() -> Rig {
        let wire = Arc::new(Wire::default());
        Rig { wake_pipe: wire.start().unwrap(), wire, events: VecDeque::new() }
    }

    pub fn attach(&self, index: usize, port: impl Into<OwnedFd>) {
        let port = port.into();
        rustix::io::ioctl_fionbio(&port, true).unwrap();
        self.wire.attach(index, port).unwrap();
    }

    /// Gives the line a socket pair, and returns the far end.
    pub fn connect(&self, index: usize) -> UnixStream {
        let (near, far) = UnixStream::pair().unwrap();
        far.set_read_timeout(Some(PATIENCE)).unwrap();
        self.attach(index, near);
        far
    }

    /// A line whose requests never time out in a test that passes.
    pub fn add(&self, medium: Medium) -> usize {
        self.wire.add_line(line(medium, 60 * SECOND), true)
    }

    pub fn request(&self, index: usize, ticket: Ticket) {
        self.wire.act(index, |line, _| line.request(ticket, read()));
    }

    /// Takes the first event that `pick` wants. It collects only when woken, as an event loop does.
    pub fn wait_for<T>(&mut self, pick: impl Fn(&Event) -> Option<T>) -> T {
        loop {
            if let Some(at) = self.events.iter().position(|event| pick(event).is_some()) {
                return pick(&self.events.remove(at).unwrap()).unwrap();
            }
            // SAFETY: the pipe stays open until the wire is stopped, and no test waits after that.
            let pipe = unsafe { BorrowedFd::borrow_raw(self.wake_pipe) };
            let timeout = Timespec::try_from(PATIENCE).unwrap();
            let ready = poll(&mut [PollFd::new(&pipe, PollFlags::IN)], Some(&timeout));
            assert_eq!(ready, Ok(1), "the application was not woken");
            self.wire.drain_wake_pipe();
            self.events.extend(self.wire.outbox().collect());
        }
    }

    /// The next port that is lost: its line, its errno, and whether it was idle.
    pub fn lost(&mut self) -> (usize, i32, bool) {
        self.wait_for(|event| match *event {
            Event::PortLost { line, errno, idle } => Some((line, errno, idle)),
            _ => None,
        })
    }

    pub fn result(&mut self, index: usize, ticket: Ticket) -> Result<Vec<u8>, Failure> {
        self.wait_for(|event| match event {
            Event::Notice(line, Notice::Done(done, result))
                if (*line, *done) == (index, ticket) =>
            {
                Some(result.clone())
            }
            _ => None,
        })
    }

    #[track_caller]
    pub fn assert_reads_seven(&mut self, index: usize, peer: &mut (impl Read + Write)) {
        self.request(index, 7);
        answer(peer, &SEVEN);
        assert_eq!(self.result(index, 7), Ok(vec![0, 7]));
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.wire.stop();
    }
}
