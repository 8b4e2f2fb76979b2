//! Whose turn it is, and when the line must next be looked at.

use super::job::{Job, Work};
use super::queues::Queues;
use super::schedule::Schedule;
use super::unit::ScanState;
use super::{Line, PortState};
use crate::{Fault, MILLISECOND, NEVER, Nanos};

/// After this many of the caller's requests in a row, a scan gets one transaction.
const REQUEST_STREAK: u32 = 32;
const LATE: Nanos = 5 * MILLISECOND;

impl Line {
    /// Does whatever is due, and gives the time at which to call again.
    pub fn advance(&mut self, now: Nanos) -> Nanos {
        self.hold_ups.note_driver(now);
        self.expire(now);
        self.expire_barrier(now);
        self.expire_deferred(now);
        self.end_sequences(now);
        self.expire_forwarded(now);
        self.queue_heartbeats(now);
        self.expire_connection(now);
        if matches!(self.port, PortState::Opening(wait_until) if wait_until <= now) {
            self.port = PortState::Down;
        }
        if self.port == PortState::Down {
            self.schedule.resume(None, now);
            self.fail_all(now, Fault::Offline);
        } else if self.port == PortState::Open && self.is_noisy(now) {
            self.fail_all(now, Fault::Noise);
        }
        while now < self.poll_until
            && let Some(entry) = self.schedule.pop_skipped(now)
        {
            if self.admit(now, entry, None) {
                self.schedule.queue(entry, now);
            }
        }
        while self.has_room() && now >= self.quiet_at && !self.waits_at_barrier() {
            if self.barrier.is_some() && self.ask_for_connection(now) {
                break;
            }
            let Some(job) = self.next_job(now) else { break };
            if let Some(job) = self.unless_postponed(now, job) {
                self.transmit(now, job);
            }
        }
        self.expire_connection(now);
        let wake_at = self.wake_time(now);
        self.hold_ups.expect_driver(wake_at.max(now));
        wake_at
    }

    #[inline]
    fn has_room(&self) -> bool {
        self.port == PortState::Open
            && !self.retired
            && !self.mixed.is_changing
            && !self.waits_for_connection()
            && self.pending.len() < self.settings.pipeline
            && self.pending.last().is_none_or(|t| t.awaits_reply)
    }

    fn wake_time(&self, now: Nanos) -> Nanos {
        let polling = |time: Nanos| if time.max(now) < self.poll_until { time } else { NEVER };
        let work = match self.port {
            PortState::Opening(wait_until) => wait_until,
            PortState::Down => polling(self.schedule.next()),
            PortState::Open if !self.has_room() || self.waits_at_barrier() => NEVER,
            PortState::Open if now < self.quiet_at && self.has_jobs() => self.quiet_at,
            PortState::Open => {
                let feed = self.feeds.iter().map(|feed| feed.due).min().unwrap_or(NEVER);
                let due = if now < self.overdue.until {
                    polling(feed).min(self.overdue.until)
                } else {
                    polling(feed.min(self.schedule.next()).min(self.probes.due))
                };
                due.max(self.quiet_at)
            }
        };
        work.min(self.barrier_deadline())
            .min(self.connection_deadline())
            .min(self.listen_until())
            .min(self.next_heartbeat(now))
            .min(self.next_sequence_end())
            .min(self.postponed_until())
            .min(self.forwarded_deadline(now))
            .min(polling(self.schedule.next_skipped()))
    }

    pub(super) fn has_jobs(&self) -> bool {
        let Queues { urgent, requests, forwarded, readouts, polls, .. } = &self.queues;
        self.barrier.is_some()
            || [urgent, requests, forwarded, readouts, polls].iter().any(|q| !q.is_empty())
    }

    fn next_job(&mut self, now: Nanos) -> Option<Job> {
        // Members that are latched one by one may each take a timeout, which a feed cannot wait for.
        if self.queues.urgent.front().is_some_and(Job::is_addressed_latch)
            && let Some(feed) = self.next_feed(now)
        {
            return Some(feed);
        }
        if let Some(job) = self.queues.urgent.pop_front().or_else(|| self.next_feed(now)) {
            return Some(job);
        }
        if self.approach_barrier(now) || now < self.overdue.until {
            return None;
        }
        if self.request_streak >= REQUEST_STREAK || self.queues.requests.is_empty() {
            self.request_streak = 0;
            if let Some(job) = self.next_scan_or_forwarded(now) {
                return Some(job);
            }
        }
        if self.waits_at_barrier() {
            return None;
        }
        self.queues.requests.pop_front().inspect(|_| self.request_streak += 1)
    }

    fn next_feed(&mut self, now: Nanos) -> Option<Job> {
        while now < self.poll_until {
            let units = &self.units;
            let due = self.feeds.iter_mut().filter(|feed| feed.due <= now);
            // A unit that seems dead must not cost the others their turn.
            let feed = due.min_by_key(|feed| units[feed.request.id].misses)?;
            let (request, unit) = (feed.request.clone(), &units[feed.request.id]);
            let fed_until = unit.answered_at.map_or(0, |at| at + feed.period);
            feed.due = now + feed.period;
            let is_there = unit.outage.as_ref().is_none_or(|outage| outage.bad_replies.is_some());
            if !request.is_broadcast() && fed_until > now {
                feed.due = fed_until;
            } else if request.is_broadcast() || is_there {
                let timeout = self.brief_timeout(request.id);
                return Some(Job::new(request.id, Work::Feed { request, timeout }));
            }
        }
        None
    }

    pub(super) fn next_scan(&mut self, now: Nanos) -> Option<Job> {
        if let Some(job) = self.next_readout(now) {
            return Some(job);
        }
        // The last readouts may have needed no request.
        if self.approach_barrier(now) {
            return None;
        }
        if now >= self.poll_until {
            return self.queues.polls.pop_front();
        }
        if !self.queues.polls.is_empty() {
            return self.interruption(now).or_else(|| self.queues.polls.pop_front());
        }
        self.next_probe(now).or_else(|| self.begin_scan(now, |schedule| schedule.pop(now)))
    }

    /// A scan with a shorter period goes between two steps of a long one, one at a time.
    fn interruption(&mut self, now: Nanos) -> Option<Job> {
        let job = self.queues.polls.front().filter(|job| job.step > job.yielded_at)?;
        let Work::Poll { entry, .. } = job.work else { return None };
        let faster = self.begin_scan(now, |schedule| schedule.pop_faster(now, entry))?;
        let job = self.queues.polls.front_mut()?;
        job.yielded_at = job.step;
        Some(faster)
    }

    fn begin_scan(
        &mut self,
        now: Nanos,
        next: impl Fn(&mut Schedule) -> Option<(usize, Nanos)>,
    ) -> Option<Job> {
        loop {
            let (entry, lateness) = next(&mut self.schedule)?;
            if self.admit(now, entry, None) {
                let scan = self.schedule[entry].scan.clone();
                let unit = &mut self.units[scan.unit];
                unit.stats.late_scans += u64::from(lateness > LATE);
                return Some(Job::new(scan.unit, Work::Poll { entry, scan, epoch: unit.epoch }));
            }
        }
    }

    /// Whether a poll entry that is due needs the line. If it does not, it is dealt with here.
    fn admit(&mut self, now: Nanos, entry: usize, line_fault: Option<Fault>) -> bool {
        let scan = &self.schedule[entry].scan;
        let unit = &mut self.units[scan.unit];
        let skip_reason = match &unit.outage {
            _ if self.port == PortState::Down => Some(Fault::Offline),
            Some(outage) => outage.bad_replies.or(Some(Fault::Offline)),
            None => line_fault,
        };
        if unit.meets_quota(unit.withheld) {
            return false;
        } else if skip_reason.is_none() && unit.state != ScanState::Running {
            self.schedule.suspend(entry);
        } else if skip_reason.is_some() || scan.steps.is_empty() {
            let scan = scan.clone();
            unit.stats.overruns += self.schedule.repeat(entry, now, true);
            self.skip(now, scan, skip_reason, None);
        } else if now < unit.slow.yields_until && self.schedule.next() < now + unit.slow.scan_time {
            unit.stats.overruns += 1 + self.schedule.repeat(entry, now, true);
        } else {
            return true;
        }
        false
    }

    /// Fails all the work that is waiting for the line.
    fn fail_all(&mut self, now: Nanos, fault: Fault) {
        self.abandon_round(now, fault);
        let jobs = self.queues.extract(|_| true);
        self.drop_jobs(now, jobs, fault);
        while now < self.poll_until
            && let Some((entry, _)) = self.schedule.pop(now)
        {
            self.admit(now, entry, Some(fault));
        }
    }
}
