//! Runs lines: one thread for every port and timer, and an outbox for what they produce.
//!
//! Each line has a lock of its own. The thread takes it to serve the port, and a caller takes it
//! to hand the line work, which then goes out at once from the caller's thread. Locks are taken in
//! one order: lines by their indexes, then outbox or timers.
//!
//! A line with no port attached is driven by the caller instead. On Windows all lines are.

#![deny(unsafe_code)]

mod clock;
mod outbox;
#[cfg(unix)]
mod port;
#[cfg(unix)]
#[cfg_attr(not(target_os = "linux"), path = "no_ring.rs")]
mod ring;
mod slot;
#[cfg(unix)]
mod thread;
#[cfg(unix)]
mod timer;
#[cfg(unix)]
mod times;
#[cfg(unix)]
mod turn;
#[cfg(unix)]
mod uart;

use std::mem::replace;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use clock::{now, wall_time};
use kisanbus_protocol::Nanos;
use kisanbus_protocol::line::Line;
pub use outbox::{Event, Outbox, Stamped};
use slot::Slot;

#[derive(Default)]
pub struct Wire {
    /// It grows with no lock, so that adding a line delays no other.
    slots: boxcar::Vec<Mutex<Slot>>,
    vacant: Mutex<Vec<usize>>,
    /// How many slots are not vacant.
    lines: AtomicUsize,
    outbox: Mutex<Outbox>,
    #[cfg(unix)]
    thread: std::sync::OnceLock<thread::Thread>,
}

/// A panic is reported through the outbox, and must not spread to whoever cleans up after it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Wire {
    /// Gives the line's index, which may be that of one that has been removed.
    pub fn add_line(&self, line: Line, native: bool) -> usize {
        self.lines.fetch_add(1, Ordering::Relaxed);
        let slot = Slot::new(line, native);
        let Some(index) = lock(&self.vacant).pop() else { return self.slots.push(slot.into()) };
        *lock(&self.slots[index]) = slot;
        index
    }

    /// Frees a line whose port has been detached.
    pub fn remove_line(&self, index: usize) {
        let _removed = replace(&mut *lock(&self.slots[index]), Slot::new(Line::default(), false));
        lock(&self.vacant).push(index);
        self.lines.fetch_sub(1, Ordering::Relaxed);
    }

    /// Lets a line guard against the replies that may still come to an `earlier` one.
    pub fn inherit(&self, index: usize, earlier: usize) {
        let mut both = [index.min(earlier), index.max(earlier)].map(|at| lock(&self.slots[at]));
        both.rotate_left(usize::from(earlier < index));
        let [slot, earlier] = &mut both;
        slot.line.inherit(&mut earlier.line);
    }

    pub fn outbox(&self) -> MutexGuard<'_, Outbox> {
        lock(&self.outbox)
    }

    pub fn inspect<T>(&self, index: usize, look: impl FnOnce(&mut Line) -> T) -> T {
        look(&mut lock(&self.slots[index]).line)
    }

    /// Acts on a line. If it is native, whatever that makes due is done before this returns.
    pub fn act<T>(&self, index: usize, action: impl FnOnce(&mut Line, Nanos) -> T) -> T {
        let mut slot = lock(&self.slots[index]);
        let result = action(&mut slot.line, now());
        self.follow_up(index, &mut slot);
        result
    }

    /// Acts on several lines, and sends what they have to send with as little between as can be.
    pub fn act_on_all(&self, indexes: &[usize], mut action: impl FnMut(&mut Line, Nanos)) {
        for &index in indexes {
            let mut slot = lock(&self.slots[index]);
            action(&mut slot.line, now());
            #[cfg(unix)]
            if let Some(thread) = self.thread.get().filter(|_| slot.native) {
                thread.serve_without_waking(self, index, &mut slot);
            }
            self.post(index, &mut slot.line);
        }
        #[cfg(unix)]
        self.thread.get().inspect(|thread| thread.wake());
    }

    fn follow_up(&self, index: usize, slot: &mut Slot) {
        #[cfg(unix)]
        if let Some(thread) = self.thread.get().filter(|_| slot.native) {
            return thread.serve_for_caller(self, index, slot);
        }
        self.post(index, &mut slot.line);
    }

    fn post(&self, index: usize, line: &mut Line) {
        if line.has_results() {
            self.outbox().post([(index, line)]);
        }
    }
}
