//! The wire thread, and the calls that only a native line has.

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use kisanbus_protocol::{NEVER, Nanos, SECOND};
use mio::unix::{SourceFd, pipe};
use mio::{Events, Interest, Poll, Registry, Token, Waker};

use crate::port::{ErrorNumber, Port, Written};
use crate::timer::Timer;
use crate::times::Times;
use crate::turn::{Cause, Turn};
use crate::{Event, Slot, Wire, lock, now};

const WAKER: Token = Token(usize::MAX);
const TIMER: Token = Token(usize::MAX - 1);
/// For each cause. With more, lines whose silence is over would wait long for the other ports to be
/// read, and a caller for its line's lock.
const LINES_A_TURN: usize = 32;
/// How long work waits for a lost port to be reopened before it fails as offline.
const REOPEN_WAIT: Nanos = SECOND;

/// The descriptors, which go when the thread has ended.
struct Descriptors {
    registry: Registry,
    waker: Waker,
    wake_writer: pipe::Sender,
    wake_reader: pipe::Receiver,
}

pub(crate) struct Thread {
    descriptors: std::sync::RwLock<Option<Descriptors>>,
    /// Lines whose times a caller has brought forward: from, to, and which.
    moved: Mutex<Vec<(Nanos, Nanos, usize)>>,
    stopping: AtomicBool,
    handle: Mutex<Option<JoinHandle<()>>>,
}

impl Thread {
    fn with_descriptors<T>(
        &self,
        call: impl FnOnce(&Descriptors) -> io::Result<T>,
    ) -> io::Result<T> {
        let descriptors = self.descriptors.read().map_err(|_| io::ErrorKind::Other)?;
        call(descriptors.as_ref().ok_or(io::ErrorKind::NotConnected)?)
    }

    /// Wakes the application if it is time to, and otherwise says when it will be.
    fn wake_application(&self, wire: &Wire) -> Nanos {
        let verdict = wire.outbox().wake_due(now());
        verdict.err().unwrap_or_else(|| {
            // A full pipe has woken its reader already.
            let _ = self.with_descriptors(|descriptors| (&descriptors.wake_writer).write(&[0]));
            NEVER
        })
    }

    pub(crate) fn wake(&self) {
        let _ = self.with_descriptors(|descriptors| descriptors.waker.wake());
    }

    pub(crate) fn serve_for_caller(&self, wire: &Wire, index: usize, slot: &mut Slot) {
        if self.serve_without_waking(wire, index, slot) || self.wake_application(wire) != NEVER {
            self.wake();
        }
    }

    /// Serves a line from another thread, and says whether this one must be woken to learn of it.
    pub(crate) fn serve_without_waking(&self, wire: &Wire, index: usize, slot: &mut Slot) -> bool {
        let (before, time) = (slot.wake_at, now());
        // A line whose time has come is left to the thread, which reads its port first.
        if time < before || !slot.line.relies_on_silence() {
            slot.advance(time);
        }
        self.write(wire, index, slot);
        slot.tend_port();
        wire.post(index, &mut slot.line);
        if slot.wake_at != before {
            lock(&self.moved).push((before, slot.wake_at, index));
        }
        slot.wake_at != before
    }

    /// Sends what the line has to send, if anything.
    pub(crate) fn write(&self, wire: &Wire, index: usize, slot: &mut Slot) {
        if let Some((port, bytes)) = slot.outgoing() {
            let result = port.write(bytes);
            self.wrote(wire, index, slot, now(), result);
        }
    }

    pub(crate) fn wrote(
        &self,
        wire: &Wire,
        index: usize,
        slot: &mut Slot,
        at: Nanos,
        result: Written,
    ) {
        match result {
            Ok(()) => slot.line.sent(at),
            Err(failure) => {
                self.fail(wire, index, slot, failure);
                slot.advance(now());
            }
        }
    }

    pub(crate) fn fail(&self, wire: &Wire, index: usize, slot: &mut Slot, failure: ErrorNumber) {
        let idle = self.forget(slot);
        wire.post(index, &mut slot.line);
        wire.outbox().send(Event::PortLost { line: index, errno: failure, idle });
    }

    /// Stops using the line's port, and says whether the line was idle.
    fn forget(&self, slot: &mut Slot) -> bool {
        let Some(port) = slot.port.as_mut().filter(|port| !port.failed) else { return true };
        port.failed = true;
        let source = &mut SourceFd(&port.fd.as_raw_fd());
        let _ = self.with_descriptors(|descriptors| descriptors.registry.deregister(source));
        slot.line.closed(now(), now() + REOPEN_WAIT)
    }

    fn run(&self, wire: &Wire, mut poll: Poll, mut timer: Timer) -> io::Result<()> {
        let mut events = Events::with_capacity(LINES_A_TURN);
        let (mut times, mut turn) = (Times::default(), Turn::new(wire, self));
        loop {
            let next = times.next().min(self.wake_application(wire));
            match poll.poll(&mut events, timer.set(now(), next)?) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result?,
            }
            for event in &events {
                match event.token() {
                    TIMER => {}
                    WAKER if self.stopping.load(Ordering::Acquire) => return Ok(()),
                    WAKER => {
                        for (from, to, index) in std::mem::take(&mut *lock(&self.moved)) {
                            times.change(index, from, to);
                        }
                    }
                    Token(index) if event.is_read_closed() || event.is_error() => {
                        turn.add(index, Cause::Closing);
                    }
                    Token(index) => turn.add(index, Cause::Bytes),
                }
            }
            for (at, index) in times.take_due(now()).take(LINES_A_TURN) {
                turn.add(index, Cause::Time(at));
            }
            turn.run(&mut times);
        }
    }
}

impl Wire {
    /// Starts the thread, and gives the descriptor that becomes readable when there are events.
    pub fn start(self: &Arc<Wire>) -> io::Result<RawFd> {
        let poll = Poll::new()?;
        let timer = Timer::new(poll.registry(), TIMER)?;
        let (wake_writer, wake_reader) = pipe::new()?;
        let (registry, waker) = (poll.registry().try_clone()?, Waker::new(poll.registry(), WAKER)?);
        let descriptor = wake_reader.as_raw_fd();
        let thread = Thread {
            descriptors: Some(Descriptors { registry, waker, wake_writer, wake_reader }).into(),
            moved: Mutex::default(),
            stopping: AtomicBool::new(false),
            handle: Mutex::default(),
        };
        self.thread.set(thread).map_err(|_| io::ErrorKind::AlreadyExists)?;
        let wire = self.clone();
        let handle = std::thread::Builder::new().name("kisanbus-wire".into()).spawn(move || {
            let Some(thread) = wire.thread.get() else { return };
            let reason = match catch_unwind(AssertUnwindSafe(|| thread.run(&wire, poll, timer))) {
                Ok(Ok(())) => return,
                Ok(Err(error)) => error.to_string(),
                Err(_) => "it panicked".into(),
            };
            wire.outbox().send(Event::Crashed(reason));
            thread.wake_application(&wire);
        })?;
        *lock(&self.running()?.handle) = Some(handle);
        (0..self.slots.count()).for_each(|index| self.act(index, |_, _| ()));
        Ok(descriptor)
    }

    /// Ends the thread and closes its descriptors. The ports are left to be detached.
    pub fn stop(&self) {
        let Some(thread) = self.thread.get() else { return };
        thread.stopping.store(true, Ordering::Release);
        thread.wake();
        if let Some(handle) = lock(&thread.handle).take() {
            let _ = handle.join();
        }
        if let Ok(mut descriptors) = thread.descriptors.write() {
            *descriptors = None;
        }
    }

    /// Makes the descriptor unreadable again. Call it before collecting the events.
    pub fn drain_wake_pipe(&self) {
        let _ = self.running().and_then(|thread| {
            thread.with_descriptors(|open| (&open.wake_reader).read(&mut [0; 64]))
        });
    }

    /// Hands the line an open, non-blocking descriptor. A terminal must have `PARMRK` set.
    pub fn attach(&self, index: usize, fd: OwnedFd) -> io::Result<()> {
        let (thread, slot) = (self.running()?, &mut *lock(&self.slots[index]));
        let source = &mut SourceFd(&fd.as_raw_fd());
        thread.with_descriptors(|open| {
            open.registry.register(source, Token(index), Interest::READABLE)
        })?;
        slot.port = Some(Port::new(fd, slot.line.medium()));
        slot.line.opened(now());
        self.follow_up(index, slot);
        Ok(())
    }

    /// While it is set, the thread is not woken by the line's bytes, and the caller must call
    /// [`read_port`](Self::read_port) for them and before each request.
    pub fn set_read_by_caller(&self, index: usize, by_caller: bool) {
        let (Ok(thread), slot) = (self.running(), &mut *lock(&self.slots[index])) else { return };
        let Some(port) = slot.port.as_ref().filter(|port| !port.failed) else { return };
        let source = &mut SourceFd(&port.fd.as_raw_fd());
        let changed = thread.with_descriptors(|open| match by_caller {
            true => open.registry.deregister(source),
            false => open.registry.register(source, Token(index), Interest::READABLE),
        });
        if let Err(error) = changed {
            thread.fail(self, index, slot, error.raw_os_error().unwrap_or(0));
        }
        thread.serve_for_caller(self, index, slot);
    }

    /// Serves the line with what its port has. The caller collects the events, and is not woken for
    /// them. Says whether it may go on reading, which it may not if the port has failed or floods.
    pub fn read_port(&self, index: usize) -> bool {
        let (Ok(thread), slot) = (self.running(), &mut *lock(&self.slots[index])) else {
            return false;
        };
        let (mut buffer, mut has_read) = ([0; 1024], false);
        while let Slot { line, port: Some(port), .. } = slot
            && !line.has_results()
            && let Some(reading) = port.read(&mut buffer, now())
        {
            has_read = true;
            match reading.size {
                Ok(size) => _ = port.give(line, reading.at, &buffer[..size]),
                Err(failure) => thread.fail(self, index, slot, failure),
            }
        }
        if has_read && thread.serve_without_waking(self, index, slot) {
            thread.wake();
        }
        slot.port.as_ref().is_some_and(|port| !port.failed && port.paused_until() == NEVER)
    }

    /// Takes the line's descriptor back, for the caller to close.
    pub fn detach(&self, index: usize) -> Option<OwnedFd> {
        let (thread, slot) = (self.running().ok()?, &mut *lock(&self.slots[index]));
        thread.forget(slot);
        let port = slot.port.take();
        self.follow_up(index, slot);
        port.map(|port| port.fd)
    }

    fn running(&self) -> io::Result<&Thread> {
        self.thread.get().ok_or(io::ErrorKind::NotConnected.into())
    }
}
