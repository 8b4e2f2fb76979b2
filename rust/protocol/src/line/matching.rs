//! Which request a frame answers, and how far that can be trusted.

use super::history::fingerprint;
use super::job::Transaction;
use super::{Line, Medium, Symptom};
use crate::framing::{Awaited, Frame, Framing, UnitOptions};
use crate::modbus::{ACKNOWLEDGE, NO_RESPONSE};
use crate::{Fault, MILLISECOND, Nanos, Request, Verdict};

/// A USB adapter may hold a reply back for 16 ms.
const LATENCY_SLACK: Nanos = 16 * MILLISECOND;

/// A frame that matches the request.
#[derive(Clone, Copy, Default)]
pub(super) struct Reply {
    pub(super) refusal: Option<Fault>,
    /// It may be this unit's reply to an earlier request.
    pub(super) ambiguous: bool,
    /// It may be another device's late reply.
    pub(super) doubtful: bool,
    /// It looks like a repeat, so the read must be sent again.
    pub(super) read_again: bool,
}

impl Awaited for Line {
    fn pending_request(&self, id: u16) -> Option<&Request> {
        Some(self.pending[self.pending_with(id)?].request())
    }

    fn may_be_late(&self, id: u16, unit: u8, pdu: &[u8]) -> bool {
        if self.has_ids() {
            return self.ids.is_lost(id);
        }
        let mut earlier = self.unanswered.requests().chain(self.deferred.requests());
        earlier.any(|request| request.may_begin(unit, pdu))
    }

    fn any_sender(&self, unit: u8, has: impl Fn(UnitOptions) -> bool) -> bool {
        self.units.answering_as(unit).any(|unit| has(UnitOptions::of(unit.number)))
    }

    fn has_ids(&self) -> bool {
        self.settings.has_ids()
    }

    fn is_due(&self, high: u8, except: u16) -> bool {
        let mut others = self.pending.iter().filter(|t| self.has_ids() && t.id != except);
        others.any(|t| t.id.to_be_bytes()[0] == high && self.units.is_online(t.job.unit))
    }
}

impl Line {
    #[inline]
    pub(super) fn pending_with(&self, id: u16) -> Option<usize> {
        let any_id = !self.has_ids();
        self.pending.iter().position(|t| (t.id == id || any_id) && t.awaits_reply)
    }

    pub(super) fn handle_frame(&mut self, now: Nanos, frame: Frame<'_>, ambiguous: bool) {
        let Some(index) = self.pending_with(frame.id) else {
            self.stray(now, frame);
            // A wrong id that was never ours is the server's mistake, not its slowness.
            if let [only] = &mut self.pending[..]
                && !self.ids.is_lost(frame.id)
                && only.fault == Fault::Timeout
            {
                only.fault = Fault::BadReply;
                only.symptom = Some(Symptom::WrongId { got: frame.id, asked: only.id });
            }
            return;
        };
        let transaction = &mut self.pending[index];
        let (request, kept) = (transaction.request().clone(), transaction.job.payload.len());
        transaction.job.make_room(&mut self.spare);
        let verdict = request.judge(frame, &mut transaction.job.payload);
        if transaction.fence.is_some() || transaction.has_gap {
            transaction.job.payload.truncate(kept);
        }
        let refusal = match verdict {
            Verdict::Damaged => return transaction.mark_damaged(Fault::Checksum, None),
            _ if transaction.has_gap => return transaction.mark_damaged(Fault::BadReply, None),
            Verdict::Answer => None,
            Verdict::Refusal(fault) => Some(fault),
            Verdict::Mismatch | Verdict::Unrelated => {
                if !self.stray(now, frame) {
                    let transaction = &mut self.pending[index];
                    transaction.fault = Fault::BadReply;
                    transaction.symptom = Some(Symptom::of(&request, frame));
                    transaction.damaged |= verdict == Verdict::Mismatch;
                }
                return;
            }
        };
        let (mut reply, may_be_echo) =
            (Reply { refusal, ..Reply::default() }, self.echo.answered(frame));
        if !self.has_ids() {
            self.assess(now, index, frame, &mut reply);
            // The fence that this calls for shows whether the line echoes.
            if may_be_echo
                && self.units[request.id].policy.fence
                && !request.fences(false).is_empty()
            {
                self.unanswered.add(&request, now);
                reply.ambiguous = true;
            }
        } else if refusal.is_some_and(|fault| self.is_temporary(request.id, fault)) {
            self.ids.lose(frame.id);
        }
        reply.ambiguous |= ambiguous;
        self.ids.note_answer(self.pending[index].id);
        self.note_place_in_pipeline(index);
        let transaction = self.complete(now, index);
        // The reply proves that the request is out, whatever its calculated time on the wire.
        self.quiet_at = now + self.units[request.id].policy.pause.max(self.wiring.timing.t35);
        self.answered(now, transaction, reply);
    }

    /// With no transaction id, a frame that matches the request at `index` may not be its reply.
    fn assess(&mut self, now: Nanos, index: usize, frame: Frame<'_>, reply: &mut Reply) {
        let request = &self.pending[index].request().clone();
        let (unit, fence) = (request.id, self.units[request.id].policy.fence);
        if reply.refusal.is_some_and(|fault| self.is_from_gateway(fault)) {
            // The unit has not spoken, so its unanswered requests stay unanswered.
            reply.ambiguous = self.came_late(now, frame).is_some();
        } else {
            if reply.refusal.is_some() && self.unanswered.late_sender(frame).is_some() {
                self.note_late_exception(now, frame);
            }
            reply.doubtful = fence && self.may_be_another_units(now, index, frame);
            reply.ambiguous = match reply.doubtful {
                true => self.unanswered.may_be_own(unit, frame) || self.is_slow_read(now, index),
                false => fence && self.unanswered.note_reply(unit, frame),
            };
            reply.ambiguous |= self.mixed.met_late_reply && self.wiring.framing != Framing::Rtu;
            reply.read_again = self.check_repeat(now, index, frame, *reply);
        }
        // If this was a repeat or a deferred reply, the request's own is still to come.
        let displaced = reply.read_again || self.deferred.may_be(frame);
        let may_follow = reply.refusal.is_some_and(|fault| {
            self.note_exception(now, request, fault, false)
                && matches!(fault, Fault::Exception(ACKNOWLEDGE | NO_RESPONSE))
        });
        let datagram = self.settings.medium == Medium::Datagram;
        let may_repeat =
            request.is_write() && (datagram || self.history(unit).is_known_to_repeat(now));
        // A fence would take a unit that ignores fences offline, and a silence is nearly as good.
        let needs_fence = displaced && (datagram || self.units[unit].answers_fences);
        let may_come = match reply.doubtful {
            // A fence is sent again as it is, and so is not unanswered yet.
            true if self.pending[index].fence.is_some() => false,
            true => reply.ambiguous || !request.is_anonymous(),
            false => reply.ambiguous,
        };
        if fence && (may_come || may_follow || may_repeat || needs_fence) {
            self.unanswered.add(request, now);
        }
    }

    /// A fence cannot show that a read's own reply was lost, and another device's came instead. But
    /// that one seldom comes just when the read's own was due.
    fn is_slow_read(&self, now: Nanos, index: usize) -> bool {
        let Transaction { ref job, ref fence, sent_at, wire_time, .. } = self.pending[index];
        let usual = self.units[job.unit].mean_latency();
        let is_slow = usual > 0 && now > sent_at + wire_time + 2 * usual + LATENCY_SLACK;
        is_slow && fence.is_none() && !job.request().is_write()
    }

    fn may_be_another_units(&mut self, now: Nanos, index: usize, frame: Frame<'_>) -> bool {
        let transaction = &self.pending[index];
        let (request, is_fence) = (transaction.request(), transaction.fence.is_some());
        let others = self.unanswered.count_others(request.id, frame, now);
        let garbled = self.units.is_mixed && !is_fence && self.may_be_garbled(now, request, frame);
        let count = &mut self.pending[index].job.doubtful_fences;
        let doubtful = others > *count as usize || (others > 0 && !is_fence);
        *count = if doubtful && is_fence { *count + 1 } else { 0 };
        doubtful || garbled
    }

    /// Counts a frame that answers nothing pending, and says whether it answers an earlier request.
    fn stray(&mut self, now: Nanos, frame: Frame<'_>) -> bool {
        self.stats.stray_frames += 1;
        // A read that is being sent again is unanswered only if the reply it got was a repeat.
        let is_reread = self.pending.first().is_some_and(|t| t.job.suspected_repeat.is_some());
        let late_sender = self.unanswered.late_sender(frame);
        let late = self.came_late(now, frame).or(late_sender.filter(|_| !is_reread));
        if let Some(unit) = late {
            self.note_late_reply(now, unit);
        }
        if self.has_ids() {
            return late.is_some();
        }
        self.note_late_exception(now, frame);
        let expected = self.note_deferred_reply(frame).or(late);
        let surplus = self.surplus(now, frame).or(late_sender);
        if let (None, Some(unit)) = (expected, surplus) {
            // A neighbour that answers under this unit's address is no repeat of this unit's.
            let asked = self.pending.first().map(|t| t.request());
            let other = asked.filter(|other| other.sender() != frame.unit);
            if frame.unit == UnitOptions::sender(unit)
                && other.is_some_and(|to| to.may_match(Frame { unit: to.sender(), ..frame }))
            {
                return false;
            }
            self.history(unit).repeated_at = Some(now);
            self.observe(unit, Symptom::Repeats);
        }
        let sender = expected.or(surplus);
        sender.inspect(|&unit| self.history(unit).add_unused(fingerprint(frame))).is_some()
    }
}
