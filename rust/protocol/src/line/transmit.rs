//! Sending a job's request, or the fence that must go before it.

use std::sync::Arc;

use super::job::{Job, Transaction, Work};
use super::{Line, Notice};
use crate::framing::Framing;
use crate::{Fault, Nanos, Request};

impl Line {
    pub fn outgoing(&self) -> &[u8] {
        &self.outgoing
    }

    /// `outgoing` has been written. The waits that follow it count from `now`.
    pub fn sent(&mut self, now: Nanos) {
        if self.settings.trace {
            self.notices.push(Notice::Traced { at: now, sent: true, bytes: self.outgoing.clone() });
        }
        self.outgoing.clear();
        let delay = now.saturating_sub(self.stamped_at);
        self.hold_ups.note_late_write(delay);
        self.quiet_at += delay;
        self.mixed.drained_at += delay;
        let fresh = self.pending.iter_mut().rev().take_while(|t| t.sent_at >= self.stamped_at);
        fresh.for_each(|transaction| transaction.deadline += delay);
    }

    pub(super) fn transmit(&mut self, now: Nanos, mut job: Job) {
        if job.abandoned || (job.is_heartbeat() && !self.may_beat(now, job.unit)) {
            return self.abort(now, job, Fault::Offline);
        }
        if job.has_expired(now) {
            return self.abort(now, job, Fault::Stale);
        }
        if self.ask_for_connection(now) {
            return self.queues.requeue(job);
        }
        let ready_at = self.ended_at + self.units[job.unit].policy.pause;
        if now < ready_at && self.ended_at > 0 && !job.request().is_broadcast() {
            self.quiet_at = ready_at;
            return self.queues.requeue(job);
        }
        let is_wired = self.has_wiring_of(job.unit) || self.change_wiring(now, job.unit);
        if !is_wired || self.end_nudam_line(now) {
            // It goes next, or the wiring could change back and forth with nothing sent.
            return self.queues.urgent.push_front(job);
        }
        if let Work::Latch { sent_at, .. } = &mut job.work {
            *sent_at = now;
        }
        let (framing, timing, fence) =
            (self.wiring.framing, self.wiring.timing, self.fence_for(&job));
        let request = fence.as_ref().unwrap_or_else(|| job.request());
        let silent_until = self.sequences.silence_before(now, request);
        if silent_until > 0 {
            self.quiet_at = self.quiet_at.max(silent_until).max(self.unfinished_until());
            self.queues.requeue(job);
            if now >= self.quiet_at {
                // The results that this releases may change whose turn it is.
                self.end_sequences(now);
            }
            return;
        }
        let is_pending = |id| self.pending.iter().any(|t| t.id == id);
        let most = self.settings.max_transaction_id;
        let id = if framing == Framing::Mbap { self.ids.next(most, is_pending) } else { 0 };

        let start = self.outgoing.len();
        framing.encode(request, id, &mut self.outgoing);
        let frame = &self.outgoing[start..];
        let sending = timing.wire_time(frame.len());
        if self.pending.is_empty() {
            self.busy_since = now;
            self.receiver.clear();
        }
        if self.settings.pipeline == 1 {
            self.echo.expect(request, frame);
        }
        if start == 0 {
            self.stamped_at = now;
        }
        self.reception.restart();
        self.note_used();
        self.quiet_at = now + sending + timing.t35;
        self.mixed.note_request(request, now + sending);

        let timeout = match job.work {
            Work::Latch { last: false, .. } if request.is_broadcast() => 0,
            _ if request.is_broadcast() => self.settings.broadcast_delay,
            Work::Probe { timeout, .. } | Work::Feed { timeout, .. } => timeout,
            // The next round must not wait long for a unit that seems dead.
            _ if job.is_of_round() && self.units[job.unit].misses > 0 => {
                self.brief_timeout(job.unit)
            }
            _ => job.forwarded.map_or(self.units[job.unit].policy.timeout, |own| own.timeout),
        };
        let awaits_reply = !request.is_broadcast();
        self.stats.broadcasts += u64::from(!awaits_reply);
        self.units[job.unit].stats.transactions += u64::from(awaits_reply);
        let wire_time = sending + timing.wire_time(framing.reply_size(request));
        self.forwarded_sent(now, &job, fence.is_some());
        self.pending.push(Transaction {
            job,
            fence,
            id,
            awaits_reply,
            sent_at: now,
            held_up: self.hold_ups.total(),
            wire_time,
            timeout,
            deadline: now + wire_time + timeout,
            fault: Fault::Timeout,
            symptom: None,
            damaged: false,
            has_gap: false,
            overtaken_in: None,
        });
    }

    /// What must be sent, and answered, before the job's own request can be.
    fn fence_for(&self, job: &Job) -> Option<Arc<Request>> {
        let (request, unit) = (job.request(), &self.units[job.unit]);
        let blocked = job.unconfirmed.is_some() || self.unanswered.blocks(request);
        // Two timeouts may only mean that the unit ignores this request, so try another.
        let is_first_try = (job.tries, job.extra_requests) == (0, 0);
        let checking =
            unit.policy.polled && unit.misses >= 2 && is_first_try && !request.is_write();
        let probing = job.is_probe();
        if !(blocked || probing || checking) || !unit.policy.fence || request.is_broadcast() {
            return None;
        }
        // Unanswered, the request itself would cast doubt on the replies of a device like this one.
        let may_try = || !(blocked && self.units.shares_sender(job.unit));
        if probing && unit.outage.as_ref().is_some_and(|o| o.tries_request(blocked)) && may_try() {
            return None;
        }
        let mut fences = unit.policy.fences.clone();
        if fences.len() < 2 {
            fences.extend(request.fences(unit.policy.fence_other_addresses));
        }
        let mut fences = self.unanswered.useful(request, fences);
        if probing && !blocked && !request.is_write() && !request.is_anonymous() {
            fences.insert(0, request.clone());
        }
        // The best one gets every other turn, since a unit may ignore all the rest.
        let choice = match (unit.fence_turn % 2, fences.len()) {
            (1, count @ 2..) => 1 + unit.fence_turn / 2 % (count - 1),
            _ => 0,
        };
        fences.into_iter().nth(choice)
    }
}
