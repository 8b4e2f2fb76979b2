//! Poll entries: scans that repeat on a fixed grid of times, or flat out.
//!
//! Every entry is in a queue, or has a job under way, or is suspended, or has met its quota.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::{Scan, UnitId};
use crate::{MILLISECOND, NEVER, Nanos, SECOND};

/// How long timed scans may keep a flat-out one waiting.
const FLAT_OUT_WAIT: Nanos = SECOND;
/// The period of a flat-out scan that has nothing to send.
const FLAT_OUT_IDLE: Nanos = 100 * MILLISECOND;

pub(super) struct PollEntry {
    pub(super) scan: Arc<Scan>,
    /// How many scans in a row have had a step time out.
    pub(super) silences: u8,
    pub(super) period: Nanos,
    /// The time on the grid that is next to be served.
    due: Nanos,
    /// Half a period after the time that was last served. No step of the clock moves it earlier.
    earliest: Nanos,
    suspended: bool,
}

#[derive(Default)]
struct Queue(BinaryHeap<Reverse<(Nanos, usize)>>);

impl Queue {
    fn next(&self) -> Nanos {
        self.0.peek().map_or(NEVER, |first| first.0.0)
    }

    fn pop(&mut self, now: Nanos) -> Option<(Nanos, usize)> {
        (self.next() <= now).then(|| self.0.pop()).flatten().map(|first| first.0)
    }
}

#[derive(Default)]
pub(super) struct Schedule {
    entries: Vec<Option<PollEntry>>,
    timed: Queue,
    flat_out: Queue,
    /// Entries that are expected to need no turn on the line.
    skipped: Queue,
    /// How far the clock that timed scans are aligned to is ahead of ours.
    offset: Option<i64>,
}

/// The multiple of `period` that is nearest to `time`, and not before `earliest`.
///
/// The nearest, so that a step of the clock leaves at least half a period between two scans.
fn aligned(offset: Option<i64>, time: Nanos, period: Nanos, earliest: Nanos) -> Nanos {
    let Some(offset) = offset.filter(|_| period > 0) else { return time };
    let from = time.saturating_sub(period / 2).max(earliest);
    from + (-(i128::from(from) + i128::from(offset))).rem_euclid(period.into()) as Nanos
}

impl Index<usize> for Schedule {
    type Output = PollEntry;

    fn index(&self, index: usize) -> &PollEntry {
        self.entries[index].as_ref().expect("a job is withdrawn with its poll entry")
    }
}

impl IndexMut<usize> for Schedule {
    fn index_mut(&mut self, index: usize) -> &mut PollEntry {
        self.entries[index].as_mut().expect("a job is withdrawn with its poll entry")
    }
}

impl Schedule {
    pub(super) fn prefetch_queues(&self) {
        for queue in [&self.timed, &self.flat_out] {
            super::prefetch(&queue.0.as_slice()[..queue.0.len().min(16)]);
        }
    }

    pub(super) fn prefetch_entry(&self, index: usize) {
        self.entries.get(index).map(super::prefetch);
    }

    /// The entry that is likely to run next.
    pub(super) fn upcoming(&self) -> Option<usize> {
        Some(self.flat_out.0.peek().or(self.timed.0.peek())?.0.1)
    }

    pub(super) fn add(&mut self, scan: Arc<Scan>, period: Nanos, due: Nanos) {
        let due = aligned(self.offset, due, period, due);
        let index = self.entries.iter().position(Option::is_none).unwrap_or(self.entries.len());
        self.entries.resize_with(self.entries.len().max(index + 1), || None);
        self.entries[index] =
            Some(PollEntry { scan, silences: 0, period, due, earliest: 0, suspended: false });
        self.queue(index, due);
    }

    pub(super) fn remove(&mut self, index: usize) {
        self.entries[index] = None;
        for queue in [&mut self.timed, &mut self.flat_out, &mut self.skipped] {
            queue.0.retain(|queued| queued.0.1 != index);
        }
    }

    /// Moves the entries that wait for their time. The others move when they have been served.
    pub(super) fn align(&mut self, now: Nanos, offset: Option<i64>) {
        let step_back = self.offset.zip(offset).map_or(0, |(old, new)| old.saturating_sub(new));
        let step_back = step_back.max(0) as Nanos;
        self.offset = offset;
        // After a step back of less than a period, no time of day need be scanned twice.
        for entry in self.entries.iter_mut().flatten().filter(|entry| step_back < entry.period) {
            entry.due += step_back;
        }
        for queue in [&mut self.timed, &mut self.skipped] {
            let mut waiting = std::mem::take(&mut queue.0).into_vec();
            for Reverse((at, index)) in waiting.iter_mut().filter(|queued| queued.0.0 > now) {
                let Some(entry) = &mut self.entries[*index] else { continue };
                entry.due = aligned(offset, entry.due, entry.period, now.max(entry.earliest));
                *at = entry.due;
            }
            queue.0 = waiting.into();
        }
    }

    /// A unit's entries, each with its index.
    pub(super) fn entries_of(&self, unit: UnitId) -> impl Iterator<Item = (usize, &PollEntry)> {
        let entries = self.entries.iter().enumerate().filter_map(|(n, e)| Some((n, e.as_ref()?)));
        entries.filter(move |(_, entry)| entry.scan.unit == unit)
    }

    /// When an entry next wants the line.
    pub(super) fn next(&self) -> Nanos {
        self.timed.next().min(self.flat_out.next())
    }

    pub(super) fn next_timed(&self) -> Nanos {
        self.timed.next()
    }

    pub(super) fn next_skipped(&self) -> Nanos {
        self.skipped.next()
    }

    /// The entry whose turn it is, and how late it is if it is timed.
    pub(super) fn pop(&mut self, now: Nanos) -> Option<(usize, Nanos)> {
        let starved = self.flat_out.next().saturating_add(FLAT_OUT_WAIT) <= now;
        let timed = if starved { None } else { self.timed.pop(now) };
        let timed = timed.map(|(at, entry)| (entry, now - at));
        timed.or_else(|| Some((self.flat_out.pop(now)?.1, 0)))
    }

    /// As [`pop`](Self::pop), among the timed entries with a shorter period than `than` has.
    pub(super) fn pop_faster(&mut self, now: Nanos, than: usize) -> Option<(usize, Nanos)> {
        let period = Some(self[than].period).filter(|&period| period > 0).unwrap_or(NEVER);
        let waiting =
            self.timed.0.iter().take_while(|_| self.timed.next() <= now).map(|queued| queued.0);
        let (at, entry) =
            waiting.filter(|&(at, entry)| at <= now && self[entry].period < period).min()?;
        self.timed.0.retain(|queued| queued.0.1 != entry);
        Some((entry, now - at))
    }

    pub(super) fn pop_skipped(&mut self, now: Nanos) -> Option<usize> {
        Some(self.skipped.pop(now)?.1)
    }

    /// Queues an entry that has been served, and says how many of its times have gone by.
    pub(super) fn repeat(&mut self, index: usize, now: Nanos, skipped: bool) -> u64 {
        let (offset, entry) = (self.offset, &mut self[index]);
        let missed = now.saturating_sub(entry.due).checked_div(entry.period).unwrap_or(0);
        entry.earliest = entry.due.min(now) + entry.period / 2;
        entry.due = match entry.period {
            0 if skipped => now + FLAT_OUT_IDLE,
            0 => now,
            period => aligned(offset, entry.due + (missed + 1) * period, period, now),
        };
        let due = entry.due;
        if skipped {
            self.skipped.0.push(Reverse((due, index)));
        } else {
            self.queue(index, due);
        }
        missed
    }

    /// Queues an entry that was popped and not served.
    pub(super) fn queue(&mut self, index: usize, at: Nanos) {
        let flat_out = self[index].period == 0;
        let queue = if flat_out { &mut self.flat_out } else { &mut self.timed };
        queue.0.push(Reverse((at, index)));
    }

    pub(super) fn suspend(&mut self, index: usize) {
        self[index].suspended = true;
    }

    /// Makes the suspended entries of `unit`, or of every unit, due now.
    pub(super) fn resume(&mut self, unit: Option<UnitId>, now: Nanos) {
        for index in 0..self.entries.len() {
            let Some(entry) = &mut self.entries[index] else { continue };
            if entry.suspended && unit.is_none_or(|unit| unit == entry.scan.unit) {
                entry.suspended = false;
                self.queue(index, now);
            }
        }
    }
}
