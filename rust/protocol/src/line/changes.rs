//! Changes to a line while it runs. None of them makes it forget a reply that may still come.

use std::mem::take;
use std::sync::Arc;

use super::job::{Job, Work};
use super::unit::{ScanState, Unit};
use super::{Feed, Line, Policy, Scan, Settings, UnitId};
use crate::{Fault, NEVER, Nanos, Request};

impl Line {
    /// Takes over those of `settings` that do not need the port to be opened again.
    pub fn configure(&mut self, settings: Settings) {
        let Settings { framing, medium, timing, uart, echo, lax_ids, trace, .. } = self.settings;
        self.settings =
            Settings { framing, medium, timing, uart, echo, lax_ids, trace, ..settings }
                .within_limits();
        self.expire_all_forwarded();
        for unit in self.units.iter_mut().filter(|unit| !unit.has_own_policy) {
            unit.policy = self.settings.policy.clone();
        }
    }

    pub fn set_trace(&mut self, on: bool) {
        self.settings.trace = on;
    }

    pub fn set_policy(&mut self, unit: UnitId, policy: Policy) {
        let unit = self.unit(unit);
        // The gap so far was no lapse of a watchdog that is new, or shorter.
        if policy.watchdog.unwrap_or(NEVER) < unit.policy.watchdog.unwrap_or(NEVER) {
            unit.answered_at = None;
        }
        (unit.policy, unit.has_own_policy) = (policy, true);
    }

    /// Makes these a unit's scans, each with its period (0 for flat out) and its first time.
    ///
    /// A period that the unit already has keeps its times. A scan that is under way begins again.
    pub fn set_scans(&mut self, unit: UnitId, mut scans: Vec<(Arc<Scan>, Nanos, Nanos)>) {
        self.unit(unit).epoch += 1;
        // An offline unit is no longer probed with a request that is taken out of its scans.
        if let Some(outage) = &mut self.units[unit].outage
            && self.schedule.entries_of(unit).any(|(_, entry)| entry.scan.has(&outage.request))
            && !scans.iter().any(|scan| scan.0.has(&outage.request))
            && let Some(step) = scans.iter().find_map(|scan| scan.0.steps.first())
        {
            outage.request = step.request.clone();
        }
        self.drop_withheld(unit, scans.first().map(|first| first.0.key.revision));
        let periods: Vec<_> = self.schedule.entries_of(unit).map(|(n, e)| (n, e.period)).collect();
        for (index, period) in periods {
            if let Some(at) = scans.iter().position(|scan| scan.1 == period) {
                self.schedule[index].scan = scans.remove(at).0;
            } else {
                self.schedule.remove(index);
                self.withdraw(|job| matches!(job.work, Work::Poll { entry, .. } if entry == index));
            }
        }
        scans.into_iter().for_each(|(scan, period, first)| self.schedule.add(scan, period, first));
    }

    /// Suspends a unit's scans, and discards one that is under way.
    pub fn suspend(&mut self, unit: UnitId) {
        self.unit(unit).suspend(ScanState::Unverified);
    }

    /// Resumes a unit's scans. `verified` is how many [`Unverified`](super::Notice::Unverified)
    /// notices of the unit the caller has acted on. After a further one, they stay suspended.
    pub fn resume(&mut self, now: Nanos, unit: UnitId, verified: u32) {
        if verified == self.unit(unit).verifications {
            self.units[unit].state = ScanState::Running;
            self.schedule.resume(Some(unit), now);
        }
    }

    /// Sends each request at its period, ahead of everything, unless its unit has just answered.
    pub fn set_feeds(&mut self, feeds: Vec<(Arc<Request>, Nanos)>) {
        let before = take(&mut self.feeds);
        for (request, period) in feeds {
            self.unit(request.id);
            let same = before.iter().find(|feed| feed.request == request && feed.period <= period);
            let due = same.map_or(0, |feed| feed.due);
            self.feeds.push(Feed { request, period: period.max(1), due });
        }
    }

    /// Makes timed scans fall due on whole multiples of their periods, by a clock that reads
    /// `now + offset`. With `None`, they keep the times that they have.
    pub fn align(&mut self, now: Nanos, offset: Option<i64>) {
        self.schedule.align(now, offset);
    }

    /// Sends the unit nothing more. Its waiting requests fail as offline, and one that is on the
    /// wire runs to its end. Its counters start again from zero.
    pub fn remove_unit(&mut self, now: Nanos, number: UnitId) {
        self.set_scans(number, Vec::new());
        self.set_heartbeat(number, None);
        self.feeds.retain(|feed| feed.request.id != number || feed.request.is_broadcast());
        let is_theirs = |job: &Job| job.unit == number && !job.is_broadcast();
        let started =
            self.pending.iter_mut().map(|t| &mut t.job).chain(&mut self.withheld_requests);
        started.for_each(|job| job.abandoned |= is_theirs(job));
        let waiting = self.queues.extract(is_theirs);
        self.drop_jobs(now, waiting, Fault::Offline);

        let Unit { epoch, withheld, .. } = self.units[number];
        let policy = self.settings.policy.clone();
        self.units[number] = Unit { number, policy, epoch, withheld, ..Unit::default() };
    }

    /// Ends all the work of a line whose port has been closed for good.
    pub fn abandon(&mut self, now: Nanos) {
        self.retire();
        self.closed(now, now);
        // A retired line hands nothing over, and one whose port is down sends nothing either.
        self.retired = false;
        self.advance(now);
    }

    /// Whether a reply that was given up on may still come.
    pub fn has_unanswered(&self) -> bool {
        self.unanswered.requests().chain(self.deferred.requests()).count() + self.ids.lost_count()
            > 0
    }

    /// Guards against the replies that may still come to `earlier`, which had the same port.
    /// Call it before the port is opened.
    pub fn inherit(&mut self, earlier: &mut Line) {
        // On a mixed wire, a device may keep its framing though the bus's has changed.
        let is_mixed = self.units.is_mixed || earlier.units.is_mixed;
        if earlier.settings.framing != self.settings.framing && !is_mixed {
            return;
        }
        earlier.units.iter().for_each(|unit| _ = self.unit(unit.number));
        // With transaction ids no fence is awaited, so nothing would ever clear these.
        if !self.settings.has_ids() {
            self.unanswered = take(&mut earlier.unanswered);
            self.deferred = take(&mut earlier.deferred);
        }
        (self.overdue, self.ids) = (take(&mut earlier.overdue), take(&mut earlier.ids));
        self.hold_ups.inherit(&earlier.hold_ups);
        self.histories = take(&mut earlier.histories);
    }
}
