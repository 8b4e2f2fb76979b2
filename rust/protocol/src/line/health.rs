//! Which units are alive, and when the dead ones are probed.
//!
//! Probes run in time that no living unit wants, or else in a twentieth of the line's time.

use super::job::{Flight, Job, Work};
use super::unit::Absence;
use super::{Line, Medium, Notice};
use crate::{Fault, MILLISECOND, NEVER, Nanos, SECOND};

/// Transactions in a row with no sign of life, after which a unit is offline.
const MISSES: u32 = 3;
const FIRST_BACKOFF: Nanos = 250 * MILLISECOND;
const LONGEST_BACKOFF: Nanos = 2 * SECOND;
/// How many times its own length a failed probe keeps the next one off a busy line.
const PROBE_SPACING: Nanos = 19;
/// On a busy line, one probe in so many gets the whole timeout.
const FULL_PROBE_EVERY: u32 = 16;
/// Longer than a USB adapter holds bytes back.
const LEAST_TIMEOUT: Nanos = 25 * MILLISECOND;
const RECONSIDER: Nanos = 50 * MILLISECOND;
/// A connection that is silent for this long is reopened even if some unit has not been tried.
const LONGEST_SILENCE: Nanos = 30 * SECOND;

pub(super) struct Health {
    /// When to look for a probe to send, and from when one may delay other work.
    pub(super) probe_at: Nanos,
    budget_at: Nanos,
    /// Whether the last probe did.
    charged: bool,
    /// The slowest recent time from a request's end to its reply's start, if there has been one.
    slowest: Option<Nanos>,
    /// Timeouts since the last byte came, and when that was.
    silences: u32,
    heard_at: Nanos,
    answering: bool,
}

impl Default for Health {
    fn default() -> Health {
        Health {
            probe_at: NEVER,
            budget_at: 0,
            charged: false,
            slowest: None,
            silences: 0,
            heard_at: 0,
            answering: false,
        }
    }
}

impl Health {
    pub(super) fn heard(&mut self, now: Nanos) {
        (self.silences, self.heard_at) = (0, now);
    }
}

impl Line {
    pub(super) fn connection_works(&mut self) {
        if !std::mem::replace(&mut self.health.answering, true) {
            self.notices.push(Notice::Answering);
        }
    }

    pub(super) fn alive(&mut self, now: Nanos, flight: &Flight) {
        self.connection_works();
        let (number, latency) = (flight.job.unit, now.saturating_sub(flight.sent_at));
        let slowest = self.health.slowest.map_or(0, |slowest| slowest - slowest / 64);
        self.health.slowest = Some(slowest.max(latency.saturating_sub(flight.wire_time)));
        let unit = &mut self.units[number];
        unit.misses = 0;
        unit.stats.replies += 1;
        unit.stats.latency_total += latency;
        unit.stats.latency_max = unit.stats.latency_max.max(latency);
        let gap = unit.answered_at.replace(now).map_or(0, |before| now.saturating_sub(before));
        if unit.policy.watchdog.is_some_and(|time| gap > time) {
            self.notices.push(Notice::Lapsed(number, gap));
        }
        let was_offline = unit.absence.take().is_some();
        if was_offline {
            self.notices.push(Notice::Online(number));
        }
        if std::mem::take(&mut unit.was_away) || was_offline {
            self.unverify(number);
        }
    }

    /// Counts a transaction with no sign of life, and says whether the unit is offline.
    pub(super) fn missed(&mut self, now: Nanos, flight: &Flight, fault: Fault) -> bool {
        let unit = &mut self.units[flight.job.unit];
        unit.misses = unit.misses.saturating_add(1);
        let expected = unit.policy.watched || unit.stats.replies > 0;
        if unit.policy.watched
            && unit.absence.is_none()
            && unit.misses >= MISSES.max(u32::from(unit.policy.retries) + 1)
            && (flight.fence.is_some() || !unit.policy.fence)
            && (unit.policy.fence || !flight.job.request().is_write())
        {
            let (request, probe_at) = (flight.job.request().clone(), now + FIRST_BACKOFF);
            unit.absence = Some(Absence { request, probes: 0, probe_at, slow: false });
            self.health.probe_at = self.health.probe_at.min(probe_at);
            self.notices.push(Notice::Offline(unit.number, fault));
            self.schedule.unpark(Some(unit.number), now);
        }
        if expected && fault == Fault::Timeout && self.settings.medium == Medium::Stream {
            self.health.silences += 1;
            let none_answers =
                self.units.iter().all(|unit| !unit.policy.watched || unit.misses > 0);
            if self.health.silences >= MISSES
                && (none_answers || now > self.health.heard_at + LONGEST_SILENCE)
            {
                self.health.silences = 0;
                self.notices.push(Notice::Unresponsive);
            }
        }
        self.units[flight.job.unit].absence.is_some()
    }

    /// Holds a guarded unit until its caller has looked at it again.
    pub(super) fn unverify(&mut self, number: u8) {
        let unit = &mut self.units[number];
        if unit.policy.guarded {
            unit.hold();
            unit.unverified = true;
            unit.verifications = unit.verifications.wrapping_add(1);
            self.notices.push(Notice::Unverified(number));
        }
    }

    /// Whatever is behind a port that has been away may have been changed or replaced.
    pub(super) fn reconnected(&mut self, now: Nanos, was_down: bool) {
        self.health.heard(now);
        self.health.answering = false;
        let mut present = Vec::new();
        for unit in self.units.iter_mut() {
            match &mut unit.absence {
                Some(absence) if was_down => (absence.probes, absence.probe_at) = (0, now),
                Some(_) => {}
                None if was_down
                    || (self.settings.medium == Medium::Serial && !unit.unverified) =>
                {
                    present.push(unit.number)
                }
                None => {}
            }
        }
        if was_down {
            (self.health.probe_at, self.health.budget_at) = (now, now);
        }
        present.into_iter().for_each(|number| self.unverify(number));
    }

    pub(super) fn heard_late(&mut self, now: Nanos, unit: u8) {
        if let Some(absence) = &mut self.units[unit].absence {
            absence.slow = true;
            absence.probe_at = absence.probe_at.min(now + FIRST_BACKOFF);
            self.health.probe_at = self.health.probe_at.min(absence.probe_at);
        }
    }

    /// How long the unit's reply may take to begin before that is out of the ordinary.
    pub(super) fn usual_wait(&self, unit: u8) -> Nanos {
        let unit = &self.units[unit];
        let own = unit.stats.latency_total / unit.stats.replies.max(1);
        let any = self.health.slowest.unwrap_or(LEAST_TIMEOUT);
        (4 * any).max(2 * own).max(LEAST_TIMEOUT).min(unit.policy.timeout)
    }

    /// A timeout for requests that can afford to miss a slow reply.
    pub(super) fn brief_timeout(&self, unit: u8) -> Nanos {
        // A gateway is tied up for its own timeout, however soon we give up.
        let whole = self.health.slowest.is_none() || self.settings.has_ids();
        if whole { self.units[unit].policy.timeout } else { self.usual_wait(unit) }
    }

    pub(super) fn next_probe(&mut self, now: Nanos) -> Option<Job> {
        if now < self.health.probe_at {
            return None;
        }
        let absent = self.units.iter().filter_map(|unit| Some((unit, unit.absence.as_ref()?)));
        let Some((unit, absence)) = absent.min_by_key(|(_, absence)| absence.probe_at) else {
            self.health.probe_at = NEVER;
            return None;
        };
        let (number, full, brief) =
            (unit.number, unit.policy.timeout, self.brief_timeout(unit.number));
        let idle = self.schedule.next().saturating_sub(now);
        let fits =
            |timeout: Nanos| timeout + timeout / 4 + self.settings.timing.wire_time(32) < idle;
        let wants_full = absence.slow || (absence.probes + 1) % FULL_PROBE_EVERY == 0;
        let timeout = if wants_full || fits(full) { full } else { brief };
        if now < absence.probe_at || (now < self.health.budget_at && !fits(timeout)) {
            self.health.probe_at = absence.probe_at.max(now + RECONSIDER);
            return None;
        }
        let request = absence.request.clone();
        self.health.charged = !fits(timeout);
        // Not again while this one is in flight.
        self.units[number].absence.as_mut()?.probe_at = now + timeout + LONGEST_BACKOFF;
        Some(Job::new(number, Work::Probe { request, timeout }))
    }

    pub(super) fn probe_failed(&mut self, now: Nanos, unit: u8, sent_at: Nanos) {
        let Some(absence) = &mut self.units[unit].absence else { return };
        (absence.probes, absence.slow) = (absence.probes.wrapping_add(1), false);
        absence.probe_at = now + LONGEST_BACKOFF.min(FIRST_BACKOFF << absence.probes.min(8));
        self.health.probe_at = self.health.probe_at.min(absence.probe_at);
        if self.health.charged {
            self.health.budget_at = now + PROBE_SPACING * (self.quiet_at.max(now) - sent_at);
        }
    }
}
