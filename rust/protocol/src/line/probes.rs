//! When offline units are probed: in time that no other unit wants, or else in a twentieth of the
//! line's time.

use std::sync::Arc;

use super::job::{Job, Transaction, Work};
use super::{Line, Symptom, UnitId};
use crate::{Fault, MILLISECOND, NEVER, Nanos, Request, SECOND};

/// Enough to have tried every fence.
const IGNORED_FENCES: u32 = 6;
const FIRST_BACKOFF: Nanos = 250 * MILLISECOND;
const LONGEST_BACKOFF: Nanos = 2 * SECOND;
/// After a failed probe, a busy line gets none for this many times as long as that one took.
const PROBE_SPACING: Nanos = 19;
/// On a busy line, one probe in so many gets the whole timeout.
const FULL_PROBE_EVERY: u32 = 16;
const RECHECK: Nanos = 50 * MILLISECOND;

#[derive(Default)]
pub(super) struct Probes {
    /// When to look for a probe to send, and from when one may delay other work.
    pub(super) due: Nanos,
    pub(super) allowed_at: Nanos,
    /// Whether the last probe delayed other work.
    is_rationed: bool,
}

/// A unit that is offline.
pub(super) struct Outage {
    /// The request that it last failed, from which its probes are derived.
    pub(super) request: Arc<Request>,
    pub(super) probes: u32,
    pub(super) probe_at: Nanos,
    /// It has answered late, so its next probe gets the whole timeout.
    slow: bool,
    /// If its replies come but are unusable, the fault that its samples have meanwhile. Only a good
    /// reply to `request` itself then brings it back.
    pub(super) bad_replies: Option<Fault>,
    /// By how much its last failure outlasted its timeout.
    overran: Nanos,
    /// How many probes it has ignored since it answered `request` with no fence first, if it has.
    ignored_fences: Option<u32>,
}

impl Outage {
    /// Whether the next probe is the request itself. If a late reply could pass for its reply
    /// (`blocked`), an answer only shows that the unit is there and ignores the fences.
    pub(super) fn tries_request(&self, blocked: bool) -> bool {
        let unfenced = blocked && self.probes % 4 == 2 && !self.request.is_anonymous();
        !self.request.is_write() && if self.bad_replies.is_some() { !blocked } else { unfenced }
    }
}

impl Line {
    pub(super) fn begin_outage(&mut self, now: Nanos, failed: &Transaction, has_replied: bool) {
        let (cost, probe_at) = (self.time_taken(now, failed), now + FIRST_BACKOFF);
        // Such a unit's probes take as long as this request has, so it counts as the first of them.
        if self.blocking_time(failed.job.unit) > 0 {
            self.probes.allowed_at = self.probes.allowed_at.max(now + PROBE_SPACING * cost);
        }
        self.probes.due = self.probes.due.min(probe_at);
        self.units[failed.job.unit].outage = Some(Outage {
            request: failed.job.request().clone(),
            probes: 0,
            probe_at,
            slow: false,
            bad_replies: has_replied.then(|| sample_fault(failed)),
            overran: cost.saturating_sub(failed.timeout),
            ignored_fences: None,
        });
    }

    /// From a failed request until the line can be used again.
    fn time_taken(&self, now: Nanos, failed: &Transaction) -> Nanos {
        let taken = self.time_on_line(failed, self.quiet_at.max(self.overdue.until).max(now));
        // In a pipeline, the rest of that time was spent waiting behind other requests.
        let own = failed.timeout + self.blocking_time(failed.job.unit);
        if self.settings.pipeline > 1 { taken.min(own) } else { taken }
    }

    /// The unit has answered a probe that was sent although a fence was due. That does not bring
    /// it back, but if it goes on ignoring fences, it shows why the unit stays offline.
    pub(super) fn note_unfenced_reply(&mut self, now: Nanos, unit: UnitId) {
        let Some(outage) = &mut self.units[unit].outage else { return };
        (outage.probes, outage.probe_at, self.probes.due) = (0, now, now);
        if *outage.ignored_fences.get_or_insert(0) >= IGNORED_FENCES {
            self.observe(unit, Symptom::IgnoresFences);
        }
    }

    pub(super) fn note_late_reply(&mut self, now: Nanos, unit: UnitId) {
        let Some(outage) = &mut self.units[unit].outage else { return };
        (outage.slow, outage.probe_at) = (true, outage.probe_at.min(now + FIRST_BACKOFF));
        self.probes.due = self.probes.due.min(outage.probe_at);
    }

    pub(super) fn next_probe(&mut self, now: Nanos) -> Option<Job> {
        if now < self.probes.due {
            return None;
        }
        let offline = self.units.iter().filter_map(|unit| Some((unit, unit.outage.as_ref()?)));
        let Some((unit, outage)) = offline.min_by_key(|(_, outage)| outage.probe_at) else {
            self.probes.due = NEVER;
            return None;
        };
        let (number, full) = (unit.number, unit.policy.timeout);
        // A free place in the pipeline is not idle time, unless the gateway serves in parallel.
        let is_busy = self.is_listening() && !self.overdue.is_parallel;
        let probes = self.pending.iter().filter(|t| t.job.is_probe()).count();
        if probes > 0 && (is_busy || probes + 1 == self.settings.pipeline) {
            self.probes.due = now + RECHECK;
            return None;
        }
        let is_wanted = is_busy || !self.queues.forwarded.is_empty();
        let idle = if is_wanted { 0 } else { self.schedule.next().saturating_sub(now) };
        let fits = |timeout: Nanos| {
            let after = (timeout / 4 + self.wiring.timing.wire_time(32)).max(outage.overran);
            (timeout + after).max(self.blocking_time(number)) < idle
        };
        let wants_full = outage.slow || (outage.probes + 1) % FULL_PROBE_EVERY == 0;
        let timeout = if wants_full || fits(full) { full } else { self.brief_timeout(number) };
        if now < outage.probe_at || (now < self.probes.allowed_at && !fits(timeout)) {
            self.probes.due = outage.probe_at.max(now + RECHECK);
            return None;
        }
        self.probes.is_rationed = !fits(timeout);
        let outage = self.units[number].outage.as_mut()?;
        // Not again while this one is pending.
        outage.probe_at = now + timeout + LONGEST_BACKOFF;
        Some(Job::new(number, Work::Probe { request: outage.request.clone(), timeout }))
    }

    pub(super) fn probe_failed(&mut self, now: Nanos, probe: &Transaction) {
        let cost = self.time_taken(now, probe);
        let Some(outage) = &mut self.units[probe.job.unit].outage else { return };
        outage.overran = cost.saturating_sub(probe.timeout);
        let ignored = outage.ignored_fences.filter(|_| probe.fence.is_some());
        outage.ignored_fences = ignored.map(|count| count.saturating_add(1));
        outage.bad_replies = outage.bad_replies.and(Some(sample_fault(probe)));
        (outage.probes, outage.slow) = (outage.probes.wrapping_add(1), false);
        // The wait does not grow for a unit that is known to be there.
        let doublings = if ignored.is_some() { 0 } else { outage.probes.min(8) };
        outage.probe_at = now + LONGEST_BACKOFF.min(FIRST_BACKOFF << doublings);
        self.probes.due = self.probes.due.min(outage.probe_at);
        if self.probes.is_rationed {
            self.probes.allowed_at = now + PROBE_SPACING * cost;
        }
    }
}

fn sample_fault(failed: &Transaction) -> Fault {
    let is_damage = matches!(failed.fault, Fault::Checksum | Fault::BadReply);
    if is_damage { failed.fault } else { Fault::Offline }
}
