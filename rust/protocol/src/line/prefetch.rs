//! Fetches the memory that a reply will need into the processor's cache, all at once.
//!
//! With thousands of devices, a unit's state has left the cache by its next turn. Waiting for each
//! piece as it is reached costs more than all of a transaction's instructions.

use std::sync::Arc;

use super::job::{Transaction, Work};
use super::{Line, Scan};

const CACHE_LINE: usize = 64;

/// A hint, which changes nothing.
#[inline]
pub fn prefetch<T: ?Sized>(value: &T) {
    prefetch_bytes(std::ptr::from_ref(value).cast(), size_of_val(value));
}

/// With the counts of its holders, which lie before it.
#[inline]
pub fn prefetch_shared<T>(value: &Arc<T>) {
    let counts = 2 * size_of::<usize>();
    prefetch_bytes(Arc::as_ptr(value).cast::<u8>().wrapping_sub(counts), counts + size_of::<T>());
}

/// The first `most` bytes of a buffer, filled or not.
#[inline]
pub(crate) fn prefetch_buffer<T>(buffer: &Vec<T>, most: usize) {
    prefetch_bytes(buffer.as_ptr().cast(), most.min(buffer.capacity() * size_of::<T>()));
}

/// The address need not be valid.
#[inline]
pub fn prefetch_bytes(start: *const u8, size: usize) {
    let lines = if size == 0 { 0 } else { (start.addr() % CACHE_LINE + size).div_ceil(CACHE_LINE) };
    for line in 0..lines {
        branches::prefetch_read_data::<u8, 0>(start.wrapping_add(line * CACHE_LINE));
    }
}

impl Line {
    pub const PREFETCH_DEPTH: usize = 6;

    /// Fetches what the line will need next. Each depth needs the addresses that the one before has
    /// fetched, so a caller with several lines takes them all through one depth at a time.
    #[inline]
    pub fn prefetch(&self, depth: usize) {
        if depth == 0 {
            prefetch_buffer(&self.pending, size_of::<Transaction>());
            prefetch_buffer(&self.sequences.open, 3 * CACHE_LINE);
            self.echo.prefetch();
            self.schedule.prefetch_queues();
            self.units.prefetch_places();
        } else if depth == 1 {
            self.sequences.open.iter().take(3).for_each(|(last, _)| prefetch_shared(last));
        }
        if self.is_listening() {
            self.prefetch_for_reply(depth);
        }
        // Where a silence must follow the reply, the next request has a turn of its own.
        if !self.is_listening() || self.wiring.timing.t35 == 0 {
            self.prefetch_for_request(depth);
        }
    }

    #[inline]
    fn prefetch_for_reply(&self, depth: usize) {
        if depth == 0 {
            prefetch_buffer(&self.records, size_of::<super::Record>());
            prefetch_buffer(&self.spare, 4 * CACHE_LINE);
            return self.receiver.prefetch();
        }
        let job = &self.pending[0].job;
        let Work::Poll { entry, ref scan, .. } = job.work else { return };
        let history = || self.histories.get(job.unit, self.settings.framing);
        if depth == 1 {
            history().map(prefetch);
            self.units.prefetch(job.unit);
            self.schedule.prefetch_entry(entry);
        } else if depth == 2 {
            history().inspect(|history| history.prefetch());
        }
        prefetch_scan(scan, job.step, depth - 1);
    }

    #[inline]
    fn prefetch_for_request(&self, depth: usize) {
        if depth == 0 {
            return prefetch_buffer(&self.outgoing, CACHE_LINE);
        }
        let Some(entry) = self.schedule.upcoming() else { return };
        if depth == 1 {
            return self.schedule.prefetch_entry(entry);
        }
        let scan = &self.schedule[entry].scan;
        if depth == 3 {
            self.units.prefetch(scan.unit);
        }
        prefetch_scan(scan, 0, depth - 2);
    }
}

#[inline]
fn prefetch_scan(scan: &Arc<Scan>, step: usize, depth: usize) {
    let step = || scan.steps.get(step);
    match depth {
        0 => prefetch_shared(scan),
        1 => step().into_iter().for_each(prefetch),
        2 => step().into_iter().for_each(|step| prefetch_shared(&step.request)),
        3 => step().into_iter().for_each(|step| prefetch(&*step.request.body)),
        _ => {}
    }
}
