//! How long replies take, the waits that follow from that, and units whose replies are too slow.

use super::job::Transaction;
use super::{Line, Symptom, UnitId};
use crate::{MILLISECOND, Nanos};

/// Replies in a row that end after the timeout, after which a unit's scans give way to others.
const SLOW_REPLIES: u32 = 3;
/// Such a scan then keeps off a busy line for this many times as long as it took.
const SLOW_SCAN_SPACING: Nanos = 24;
/// Longer than a USB adapter holds bytes back.
const LEAST_TIMEOUT: Nanos = 25 * MILLISECOND;

/// Replies that begin in time, and end after the timeout.
#[derive(Default)]
pub(super) struct SlowReplies {
    /// How many in a row, and what they have taken in this scan and in the last.
    count: u32,
    spent: Nanos,
    pub(super) scan_time: Nanos,
    /// Until then, the unit's scans run only in time that no other scan wants.
    pub(super) yields_until: Nanos,
}

impl Line {
    /// From a request until `end`, without the time in which the driver was held up.
    pub(super) fn time_on_line(&self, transaction: &Transaction, end: Nanos) -> Nanos {
        self.hold_ups.time_without(transaction.sent_at, transaction.held_up, end)
    }

    /// A reply is `useful` if it is surely the answer to the job's own request.
    pub(super) fn time_reply(&mut self, now: Nanos, answered: &Transaction, useful: bool) {
        let own = self.time_on_line(answered, now);
        let (unit, took) =
            (&mut self.units[answered.job.unit], now.saturating_sub(answered.sent_at));
        let slowest = self.slowest_reply.map_or(0, |slowest| slowest - slowest / 64);
        self.slowest_reply = Some(slowest.max(took.saturating_sub(answered.wire_time)));
        unit.stats.replies += 1;
        unit.stats.latency_total += took;
        unit.stats.latency_max = unit.stats.latency_max.max(took);
        if useful {
            // In a pipeline, a reply also waits for those before it.
            let is_slow =
                own > answered.wire_time + unit.policy.timeout && self.settings.pipeline == 1;
            unit.slow.count = if is_slow { unit.slow.count.saturating_add(1) } else { 0 };
            unit.symptom = None;
            if unit.slow.count >= SLOW_REPLIES {
                unit.slow.spent += own;
                self.observe(answered.job.unit, Symptom::Trickles { took: own });
            }
        }
    }

    /// At the end of a scan. All the slow units share one allowance.
    pub(super) fn ration_slow_scans(&mut self, now: Nanos, number: UnitId) {
        let spent = std::mem::take(&mut self.units[number].slow.spent);
        let units = self.units.iter().take_while(|_| spent > 0);
        let count = units.filter(|unit| unit.slow.count >= SLOW_REPLIES).count() as Nanos;
        let slow = &mut self.units[number].slow;
        (slow.scan_time, slow.yields_until) = (spent, now + SLOW_SCAN_SPACING * count * spent);
    }

    /// How long the unit's reply may take to begin before that is out of the ordinary.
    pub(super) fn usual_wait(&self, unit: UnitId) -> Nanos {
        let (unit, any) = (&self.units[unit], self.slowest_reply.unwrap_or(LEAST_TIMEOUT));
        (4 * any).max(2 * unit.mean_latency()).max(LEAST_TIMEOUT).min(unit.policy.timeout)
    }

    /// The least silence that shows that no reply is on its way, and one that makes sure of it.
    pub(super) fn silences(&self, unit: UnitId, wire_time: Nanos) -> (Nanos, Nanos) {
        let slowest =
            self.units[unit].mean_latency().max(wire_time + self.slowest_reply.unwrap_or(0));
        let least = slowest + slowest / 4 + 2 * MILLISECOND;
        (least, least.max(wire_time + self.usual_wait(unit)))
    }

    /// A timeout for requests that can afford to miss a slow reply.
    pub(super) fn brief_timeout(&self, unit: UnitId) -> Nanos {
        // A gateway is blocked for its own timeout, however soon we give up.
        let whole = self.slowest_reply.is_none() || self.settings.has_ids();
        if whole { self.units[unit].policy.timeout } else { self.usual_wait(unit) }
    }
}
