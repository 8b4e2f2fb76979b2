//! Requests of other masters, which are sent in time that no timed scan wants.
//!
//! They take turns with flat-out scans and probes. One that finds no gap long enough goes anyway
//! after a while, and the delays that this causes are kept to a fifth of the line's time.

use std::sync::Arc;

use super::job::{Job, Transaction, Work};
use super::mixed::Wiring;
use super::{Line, Ticket};
use crate::{Fault, MILLISECOND, NEVER, Nanos, Request};

/// How long requests wait for a gap before one may delay a scan.
const PATIENCE: Nanos = 100 * MILLISECOND;
/// After a scan has been delayed, none is for this many times as long.
const DELAY_SPACING: Nanos = 4;
/// A unit that seems absent is not asked on a busy line for this many times as long as that took.
const ABSENT_SPACING: Nanos = 19;
/// Such a unit gets the whole timeout once in so many tries, since it may only be slow.
const FULL_TIMEOUT_EVERY: u32 = 64;

#[derive(Clone, Copy, Default)]
pub(super) struct Forwarded {
    expires: Nanos,
    rescales: bool,
    /// Set when its turn comes: its timeout, when a timed scan next wants the line, and whether
    /// it has passed a request that found no gap.
    pub(super) timeout: Nanos,
    scan_due: Nanos,
    has_passed: bool,
}

impl Job {
    pub(super) fn has_expired(&self, now: Nanos) -> bool {
        self.forwarded.is_some_and(|own| own.expires <= now) && self.unconfirmed.is_none()
    }
}

#[derive(Default)]
pub(super) struct Forwarding {
    had_last_turn: bool,
    /// Since when requests have waited, with no gap for any.
    blocked_since: Option<Nanos>,
    /// From when one may delay a scan.
    allowed_at: Nanos,
}

enum Turn {
    /// With this timeout.
    Send(Nanos),
    Wait,
    Absent,
}

impl Line {
    /// Sends another master's request between the scans. It is sent again only if it is a read
    /// whose reply was damaged. If it is still waiting at `expires` it fails as [`Fault::Stale`],
    /// and if its unit is known not to answer, as [`Fault::Timeout`]. Sending one that `rescales`
    /// makes its unit unverified, or every unit if it is a broadcast.
    pub fn forward(
        &mut self,
        ticket: Ticket,
        request: Arc<Request>,
        expires: Nanos,
        rescales: bool,
    ) {
        let mut job = Job::new(self.unit(request.id).number, Work::Request { ticket, request });
        job.forwarded = Some(Forwarded { expires, rescales, ..Forwarded::default() });
        self.queues.forwarded.push_back(job);
    }

    pub(super) fn expire_forwarded(&mut self, now: Nanos) {
        while let Some(index) = self.queues.forwarded.iter().position(|job| job.has_expired(now)) {
            let is_silent = self.units[self.queues.forwarded[index].unit].misses > 0;
            self.fail_forwarded(now, index, if is_silent { Fault::Timeout } else { Fault::Stale });
        }
        if self.queues.forwarded.is_empty() {
            self.forwarding.blocked_since = None;
        }
    }

    /// Whatever let these requests pass may no longer hold.
    pub(super) fn expire_all_forwarded(&mut self) {
        let (queues, pending) = (&mut self.queues, self.pending.iter_mut().map(|t| &mut t.job));
        let jobs = queues.forwarded.iter_mut().chain(&mut queues.postponed);
        let jobs = jobs.chain(&mut queues.urgent).chain(pending);
        jobs.filter_map(|job| job.forwarded.as_mut()).for_each(|own| own.expires = 0);
    }

    /// When a waiting request expires, or may go without a gap.
    pub(super) fn forwarded_deadline(&self, now: Nanos) -> Nanos {
        let waiting = self.queues.forwarded.iter().filter_map(|job| job.forwarded);
        let overdue_at = Some(self.overdue_at()).filter(|&at| at > now).unwrap_or(NEVER);
        waiting.map(|own| own.expires.min(overdue_at)).min().unwrap_or(NEVER)
    }

    pub(super) fn next_scan_or_forwarded(&mut self, now: Nanos) -> Option<Job> {
        if self.queues.forwarded.is_empty() && !self.forwarding.had_last_turn {
            return self.next_scan(now);
        }
        let job = if self.forwarding.had_last_turn {
            self.next_scan(now).or_else(|| self.next_forwarded(now))
        } else {
            self.next_forwarded(now).or_else(|| self.next_scan(now))
        }?;
        self.forwarding.had_last_turn &= job.forwarded.is_some();
        Some(job)
    }

    fn next_forwarded(&mut self, now: Nanos) -> Option<Job> {
        if self.queues.forwarded.is_empty() || self.waits_at_barrier() {
            return None;
        }
        // The last place in a pipeline is kept for scans.
        let pending = self.pending.iter().filter(|t| t.job.forwarded.is_some()).count();
        if pending > 0 && pending + 1 >= self.settings.pipeline {
            return None;
        }
        let (scan_due, mut index) = (self.timed_scan_due(now), 0);
        while let Some(job) = self.queues.forwarded.get(index) {
            match self.turn(now, job, scan_due - now) {
                Turn::Wait => index += 1,
                Turn::Absent => self.fail_forwarded(now, index, Fault::Timeout),
                Turn::Send(timeout) => {
                    let has_passed = index > 0 && now < self.overdue_at();
                    let mut job = self.queues.forwarded.remove(index)?;
                    job.forwarded =
                        job.forwarded.map(|own| Forwarded { timeout, scan_due, has_passed, ..own });
                    return Some(job);
                }
            }
        }
        self.forwarding.blocked_since.get_or_insert(now);
        None
    }

    fn turn(&self, now: Nanos, job: &Job, idle: Nanos) -> Turn {
        let (request, unit) = (job.request(), &self.units[job.unit]);
        let Wiring { framing, timing, .. } = Wiring::of(job.unit, &self.settings);
        // Eight bytes are the most that a binary framing adds.
        let bytes = request.body.len() + 8 + framing.reply_size(request);
        let (fixed, full) = (timing.wire_time(bytes) + timing.t35, unit.policy.timeout);
        let rescales = job.forwarded.is_some_and(|own| own.rescales);
        let turns = self.pending.len() as Nanos + 1;
        let fits = |wait: Nanos| (fixed + unit.policy.pause + wait) * turns <= idle;
        let seems_absent =
            !unit.policy.polled && unit.misses >= if unit.stats.replies > 0 { 3 } else { 1 };
        let (timeout, likely) = if request.is_broadcast() {
            (full, self.settings.broadcast_delay)
        } else if unit.outage.is_some() {
            return Turn::Absent;
        } else if rescales && self.queues.polls.iter().any(|scan| scan.unit == job.unit) {
            // The scan would be discarded, and with a run of such writes none would ever end.
            return Turn::Wait;
        } else if fits(full + full / 4) {
            return Turn::Send(full);
        } else if seems_absent && now < unit.forward_again_at {
            return Turn::Absent;
        } else if seems_absent || (unit.missed_forwarded && now < self.forwarding.allowed_at) {
            let may_be_slow = unit.late_reply_time > 0
                || (seems_absent && unit.misses.is_multiple_of(FULL_TIMEOUT_EVERY));
            let is_whole = request.is_write() || may_be_slow;
            let timeout = if is_whole { full } else { self.brief_timeout(job.unit) };
            (timeout, timeout + timeout / 4)
        } else if unit.stats.replies == 0 && !unit.policy.polled {
            (full, full)
        } else {
            (full, unit.mean_latency().min(self.slowest_reply.unwrap_or(0)))
        };
        if fits(likely) || now >= self.overdue_at() { Turn::Send(timeout) } else { Turn::Wait }
    }

    fn overdue_at(&self) -> Nanos {
        let Forwarding { blocked_since, allowed_at, .. } = self.forwarding;
        blocked_since.map_or(NEVER, |since| allowed_at.max(since + PATIENCE))
    }

    fn timed_scan_due(&self, now: Nanos) -> Nanos {
        let is_timed = |job: &Job| matches!(job.work, Work::Poll { entry, .. } if self.schedule[entry].period > 0);
        if !self.queues.readouts.is_empty() || self.queues.polls.iter().any(is_timed) {
            return now;
        }
        Some(self.schedule.next_timed().max(now))
            .filter(|&at| at < self.poll_until)
            .unwrap_or(NEVER)
    }

    fn fail_forwarded(&mut self, now: Nanos, index: usize, fault: Fault) {
        if let Some(job) = self.queues.forwarded.remove(index) {
            self.abort(now, job, fault);
        }
    }

    pub(super) fn forwarded_sent(&mut self, now: Nanos, job: &Job, is_fence: bool) {
        let Some(own) = job.forwarded else { return };
        // Shorter requests that pass the first do not prolong its wait.
        let since = self.forwarding.blocked_since.unwrap_or(now);
        self.forwarding.blocked_since = own.has_passed.then_some(since);
        self.forwarding.had_last_turn = true;
        if !is_fence {
            self.unverify_if_rescaled(job);
        }
    }

    /// Both when the request is sent and when it has ended, since in a pipeline others pass it.
    fn unverify_if_rescaled(&mut self, job: &Job) {
        if job.forwarded.is_some_and(|own| own.rescales) {
            let is_reached = |number| number == job.unit || job.is_broadcast();
            let units = self.units.iter_mut().filter(|unit| is_reached(unit.number));
            self.notices.extend(units.filter_map(|unit| unit.unverify()));
        }
    }

    pub(super) fn forwarded_ended(&mut self, now: Nanos, ended: &Transaction) {
        let Some(own) = ended.job.forwarded else { return };
        let took = self.time_on_line(ended, now);
        let delay = (ended.sent_at + took).saturating_sub(own.scan_due);
        let unit = &mut self.units[ended.job.unit];
        unit.missed_forwarded = now >= ended.deadline;
        unit.forward_again_at = now + ABSENT_SPACING * took;
        // After a timeout, the line is left alone for up to a quarter as long again.
        let delay = if unit.missed_forwarded { delay + delay / 4 } else { delay };
        self.forwarding.allowed_at = self.forwarding.allowed_at.max(now + DELAY_SPACING * delay);
        if ended.fence.is_none() {
            self.unverify_if_rescaled(&ended.job);
        }
    }
}
