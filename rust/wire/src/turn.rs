//! One turn of the wire thread: the lines that have bytes or whose time has come, served together.
//!
//! Each step is done for all the lines before the next step begins. Their waits for memory then
//! overlap, and a step's code stays in the processor's cache, from which a system call evicts it.
//! Every read also comes before any write. That keeps their timestamps true, and a peer that serves
//! many lines is woken once for a burst of requests, not once for each.

use std::sync::MutexGuard;
use std::sync::atomic::Ordering;

use kisanbus_protocol::line::{Line, Medium, prefetch};
use kisanbus_protocol::{NEVER, Nanos};

use crate::port::{BUFFER, Reading};
use crate::ring::Ring;
use crate::thread::Thread;
use crate::times::Times;
use crate::{Slot, Wire, lock, now};

/// Why a line is in the turn.
#[derive(Clone, Copy)]
pub(crate) enum Cause {
    Bytes,
    /// Its peer has closed the port, or it has failed.
    Closing,
    Time(Nanos),
}

struct Served<'a> {
    index: usize,
    slot: MutexGuard<'a, Slot>,
    /// Its time among the thread's.
    listed_at: Nanos,
    must_read: bool,
    /// A short read is not taken for the last.
    to_the_end: bool,
    /// What has been read, and where that begins in the buffer.
    reading: Option<(Reading, usize)>,
    /// When it was last read in this turn, or found to have failed. Otherwise 0.
    read_at: Nanos,
}

pub(crate) struct Turn<'a> {
    wire: &'a Wire,
    thread: &'a Thread,
    causes: Vec<(usize, Cause)>,
    lines: Vec<Served<'a>>,
    buffer: Vec<u8>,
    ring: Ring,
}

impl<'a> Turn<'a> {
    pub(crate) fn new(wire: &'a Wire, thread: &'a Thread) -> Turn<'a> {
        let (causes, lines, buffer, ring) = Default::default();
        Turn { wire, thread, causes, lines, buffer, ring }
    }

    pub(crate) fn add(&mut self, index: usize, cause: Cause) {
        prefetch(&self.wire.slots[index]);
        self.causes.push((index, cause));
    }

    /// Serves the lines that have been added.
    pub(crate) fn run(&mut self, times: &mut Times) {
        self.ring.fit(self.wire.lines.load(Ordering::Relaxed));
        self.lock_lines(times);
        // A lone line's memory comes no sooner for being asked for.
        for depth in (0..Line::PREFETCH_DEPTH).take_while(|_| self.lines.len() > 1) {
            self.lines.iter().for_each(|served| served.slot.line.prefetch(depth));
        }
        let began_at = now();
        while self.lines.iter().any(|served| served.must_read) {
            self.read(began_at);
            self.receive();
        }
        // Nothing is known of what has come since a port was read.
        self.lines.iter_mut().for_each(|served| served.slot.advance(served.read_at.max(began_at)));
        self.write();
        for served in &mut self.lines {
            served.slot.tend_port();
            times.change(served.index, served.listed_at, served.slot.wake_at);
        }
        self.post();
        self.lines.clear();
    }

    fn lock_lines(&mut self, times: &mut Times) {
        self.causes.sort_unstable_by_key(|cause| cause.0);
        for causes in self.causes.chunk_by(|one, other| one.0 == other.0) {
            let index = causes[0].0;
            let mut slot = lock(&self.wire.slots[index]);
            if !slot.native {
                continue;
            }
            let (mut must_read, mut to_the_end) = (false, false);
            for &(_, cause) in causes {
                match cause {
                    Cause::Bytes => must_read = true,
                    Cause::Closing => (must_read, to_the_end) = (true, true),
                    Cause::Time(at) => {
                        let wanted = std::mem::replace(&mut slot.wake_at, NEVER);
                        if wanted != at {
                            times.change(index, wanted, NEVER);
                        }
                        to_the_end |= slot.paused_until() != NEVER;
                        // Bytes that wait unread, because this thread was held up, are no silence.
                        must_read |= to_the_end || slot.line.relies_on_silence();
                    }
                }
            }
            let listed_at = slot.wake_at;
            self.lines.push(Served {
                index,
                slot,
                listed_at,
                must_read,
                to_the_end,
                reading: None,
                read_at: 0,
            });
        }
        self.causes.clear();
    }

    fn read(&mut self, time: Nanos) {
        let mut start = 0;
        for served in self.lines.iter_mut().filter(|served| served.must_read) {
            self.buffer.resize(self.buffer.len().max(start + BUFFER), 0);
            let (port, room) = (served.slot.port.as_mut(), &mut self.buffer[start..][..BUFFER]);
            served.must_read = false;
            if let Some(reading) = port.and_then(|port| port.read(room, time)) {
                (served.reading, served.read_at) = (Some((reading, start)), reading.at);
                start += reading.size.unwrap_or(0);
            }
        }
    }

    fn receive(&mut self) {
        for Served { index, slot, must_read, to_the_end, reading, read_at, .. } in &mut self.lines {
            let Slot { line, port, .. } = &mut **slot;
            let (Some((reading, start)), Some(port)) = (reading.take(), port) else { continue };
            match reading.size {
                Ok(size) => {
                    let may_have_more = port.give(line, reading.at, &self.buffer[start..][..size]);
                    *must_read = may_have_more || *to_the_end;
                }
                Err(failure) => {
                    self.thread.fail(self.wire, *index, slot, failure);
                    *read_at = now();
                }
            }
        }
    }

    fn write(&mut self) {
        let requests = self.lines.iter().enumerate().filter_map(|(place, served)| {
            // A datagram socket tells only once that its peer is not there.
            let is_datagram = served.slot.line.medium() == Medium::Datagram;
            let (port, bytes) = served.slot.outgoing().filter(|_| !is_datagram)?;
            Some((place, port, bytes))
        });
        let written = self.ring.write(requests);
        let time = now();
        for &(place, result) in written {
            let Served { index, slot, .. } = &mut self.lines[place];
            self.thread.wrote(self.wire, *index, slot, time, result);
        }
        for Served { index, slot, .. } in &mut self.lines {
            self.thread.write(self.wire, *index, slot);
        }
    }

    fn post(&mut self) {
        self.lines.retain(|served| served.slot.line.has_results());
        if !self.lines.is_empty() {
            let mut outbox = self.wire.outbox();
            outbox.prefetch(self.lines.iter().flat_map(|served| &served.slot.line.records));
            outbox.post(self.lines.iter_mut().map(|served| (served.index, &mut served.slot.line)));
        }
    }
}
