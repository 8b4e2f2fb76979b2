//! How late the late replies are, and keeping the line free for those that can be foreseen.
//!
//! A gateway that serves one request at a time is blocked until its own timeout, however soon we
//! give up. What is sent meanwhile waits in it and times out too, which makes healthy units look
//! dead. A unit that is always late does the same to a serial line.

use std::collections::VecDeque;
use std::sync::Arc;

use super::job::Transaction;
use super::{Line, Symptom, UnitId};
use crate::framing::Frame;
use crate::modbus::{NO_PATH, NO_RESPONSE};
use crate::{Fault, Nanos, Request, SECOND, Verdict};

const MOST_REQUESTS: usize = 32;
/// The latest reply that is measured, and so the longest that the line is kept free for one.
const LATEST: Nanos = 10 * SECOND;

struct TimedOut {
    request: Arc<Request>,
    id: u16,
    sent_at: Nanos,
    held_up: Nanos,
    wire_time: Nanos,
}

#[derive(Default)]
pub(super) struct Overdue {
    requests: VecDeque<TimedOut>,
    /// How long the gateway last took to say that a unit does not answer.
    gateway_time: Nanos,
    /// When the last late reply came, and for which unit.
    last: (Nanos, UnitId),
    /// Only watchdog feeds and broadcasts of a round are sent before this time.
    pub(super) until: Nanos,
    /// The gateway has been seen to serve other requests while one went unanswered.
    pub(super) is_parallel: bool,
    /// In a pipeline, nothing that was sent before this time still waits in the gateway.
    served_up_to: Nanos,
    /// When any unit last answered in time.
    answered_at: Nanos,
}

impl Overdue {
    /// The unit has answered in time, so its earlier replies can no longer come.
    pub(super) fn forget(&mut self, now: Nanos, unit: UnitId) {
        self.answered_at = now;
        self.requests.retain(|lost| lost.request.id != unit);
    }
}

impl Transaction {
    /// A gateway that has answered a later request is no longer making this one wait its turn.
    fn may_be_queued(&self) -> bool {
        self.overtaken_in.is_none()
    }
}

impl Line {
    /// For how long a request that the unit does not answer in time is known to block the line.
    pub(super) fn blocking_time(&self, unit: UnitId) -> Nanos {
        let time = self.units[unit].late_reply_time.max(self.overdue.gateway_time);
        if self.overdue.is_parallel { 0 } else { time + time / 8 }
    }

    /// The pending transaction at `index` has its reply.
    pub(super) fn note_place_in_pipeline(&mut self, index: usize) {
        if self.settings.pipeline > 1 {
            self.overdue.served_up_to = self.overdue.served_up_to.max(self.pending[index].sent_at);
        }
        let (came_at, (earlier, rest)) = (self.reception.at, self.pending.split_at_mut(index));
        let latency = Some(came_at.saturating_sub(rest[0].sent_at));
        earlier.iter_mut().for_each(|t| t.overtaken_in = t.overtaken_in.max(latency));
        // A server that takes its requests one at a time has only now got to the later ones.
        for later in rest[1..].iter_mut().filter(|t| t.may_be_queued()) {
            let timeout = self.units[later.job.unit].policy.timeout;
            later.deadline = later.deadline.max(came_at + timeout);
        }
    }

    /// Learns from a request that its unit did not answer whether later ones had to wait for it.
    fn note_overtaking(&mut self, now: Nanos, failed: &Transaction) {
        let is_long = |wait: Nanos| 4 * wait > now - failed.sent_at;
        let mut later =
            self.pending.iter().filter(|t| t.sent_at >= failed.sent_at && t.may_be_queued());
        let waits = later.any(|t| self.units[t.job.unit].misses == 0 && is_long(now - t.sent_at));
        let overtaken = failed.overtaken_in.map_or(self.overdue.is_parallel, |time| !is_long(time));
        self.overdue.is_parallel = overtaken && !waits && self.settings.pipeline > 1;
    }

    /// A pipelined request that waits in the gateway gets its whole timeout once its turn comes.
    fn extend_deadlines(&mut self) {
        for transaction in self.pending.iter_mut().filter(|t| t.may_be_queued()) {
            let timeout = transaction.wire_time + self.units[transaction.job.unit].policy.timeout;
            transaction.deadline = transaction.deadline.max(self.overdue.until + timeout);
        }
    }

    pub(super) fn timed_out(&mut self, now: Nanos, failed: &Transaction) {
        self.note_overtaking(now, failed);
        let Transaction { id, sent_at, held_up, wire_time, .. } = *failed;
        let time = if failed.may_be_queued() { self.blocking_time(failed.job.unit) } else { 0 };
        let Overdue { requests, until, .. } = &mut self.overdue;
        if requests.len() == MOST_REQUESTS {
            requests.pop_front();
        }
        let request = failed.request().clone();
        requests.push_back(TimedOut { request, id, sent_at, held_up, wire_time });
        *until = (sent_at.max(*until) + time).min(sent_at + LATEST);
        if time > 0 && self.settings.pipeline > 1 {
            self.extend_deadlines();
        }
    }

    /// If the exception is `ambiguous`, it may be that of an earlier request, which timed out.
    pub(super) fn gateway_gave_up(&mut self, now: Nanos, failed: &Transaction, ambiguous: bool) {
        if ambiguous && !self.settings.has_ids() {
            return self.timed_out(now, failed);
        }
        self.note_overtaking(now, failed);
        if failed.fault == Fault::Exception(NO_RESPONSE) && !ambiguous {
            let since_last = now.saturating_sub(self.overdue.last.0);
            self.overdue.gateway_time = self.time_on_line(failed, now).min(since_last);
        }
    }

    pub(super) fn is_from_gateway(&self, fault: Fault) -> bool {
        self.wiring.framing.is_modbus() && matches!(fault, Fault::Exception(NO_PATH | NO_RESPONSE))
    }

    /// Gives the unit if `frame`, which answers nothing pending, answers a request that timed out.
    pub(super) fn came_late(&mut self, now: Nanos, frame: Frame<'_>) -> Option<UnitId> {
        let (has_ids, requests) = (self.settings.has_ids(), &mut self.overdue.requests);
        requests.retain(|lost| now < lost.sent_at + LATEST);
        let is_it = |t: &TimedOut| t.request.may_match(frame) && (!has_ids || t.id == frame.id);
        let index = requests.iter().position(is_it)?;
        let lost = requests.remove(index)?;
        let (number, gave_up) = (lost.request.id, Fault::Exception(NO_RESPONSE));
        let from_gateway = self.is_from_gateway(gave_up)
            && lost.request.judge(frame, &mut Vec::new()) == Verdict::Refusal(gave_up);
        let (before, whose) = std::mem::replace(&mut self.overdue.last, (now, number));
        let allowed = lost.wire_time + self.units[number].policy.timeout;
        let took = self.hold_ups.time_without(lost.sent_at, lost.held_up, now);
        let own_turn = took.min(now - before);
        if from_gateway {
            // A gateway that has served a later request was not blocked by this one until then.
            let free_at = if self.settings.pipeline == 1 { self.overdue.answered_at } else { 0 };
            self.overdue.gateway_time = own_turn.min(now - free_at);
            if own_turn > allowed {
                self.observe(number, Symptom::SlowGateway { by: own_turn - allowed });
            }
        } else if whose != number && before > lost.sent_at && own_turn <= allowed {
            self.was_kept_waiting(now, number);
        } else {
            self.units[number].late_reply_time = took;
            if took > allowed {
                self.observe(number, Symptom::Late { by: took - allowed });
            }
        }

        let behind = self.overdue.requests.iter().skip(index);
        let behind = behind.filter(|lost| lost.sent_at >= self.overdue.served_up_to);
        let backlog: Nanos = behind.map(|lost| self.blocking_time(lost.request.id)).sum();
        self.overdue.until = now + backlog.min(LATEST);
        let passed = |other: &TimedOut| {
            other.sent_at < lost.sent_at && (from_gateway || other.request.id == number)
        };
        self.overdue.requests.retain(|other| !passed(other));
        if self.overdue.gateway_time > allowed {
            self.extend_deadlines();
        }
        Some(number)
    }
}
