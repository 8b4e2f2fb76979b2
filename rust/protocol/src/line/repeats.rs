//! Replies that come twice, where there is no transaction id to tell.
//!
//! A repeat that is taken for the next reply leaves the true one on its way, so each later request
//! with a reply of that shape gets the reply before its own. The bytes cannot show this, since
//! registers may hold equal values. So a reply that could be another request's is used only once
//! its [sequence](super::sequences) has ended with no surplus reply.

use super::history::{History, Similarity::*, fingerprint};
use super::job::{Transaction, Work};
use super::matching::Reply;
use super::{Line, Medium, UnitId};
use crate::Nanos;
use crate::framing::{Frame, Framing};

/// How many extra requests a step may have cost, and still be read again for a suspected repeat.
const MOST_REREADS: u8 = 6;

impl Line {
    pub(super) fn history(&mut self, unit: UnitId) -> &mut History {
        self.histories.of(unit, self.settings.framing)
    }

    /// Compares the reply to the transaction at `index` with earlier ones, and says whether it must
    /// be read again. If it only has to wait, its job is marked so. An ambiguous one is only noted.
    pub(super) fn check_repeat(
        &mut self,
        now: Nanos,
        index: usize,
        frame: Frame,
        Reply { refusal, ambiguous: unused, .. }: Reply,
    ) -> bool {
        let Transaction { ref job, ref fence, sent_at, wire_time, damaged, .. } =
            self.pending[index];
        let (request, reply) = (self.pending[index].request().clone(), fingerprint(frame));
        let (least, longest) = self.silences(request.id, wire_time);
        let (wanted, awaited, flat_out) = match &job.work {
            _ if fence.is_some() || unused => (false, false, true),
            Work::Request { .. } | Work::Readout { .. } => (true, true, true),
            Work::Poll { entry, scan, .. } => {
                let needed = least * (scan.steps.len() as Nanos + 2);
                (true, false, !job.cancelled && self.schedule[*entry].period < needed)
            }
            _ => (false, false, true),
        };

        let history = self.histories.of(request.id, self.settings.framing);
        let mut seen = history.compare(now, &request, reply, now.saturating_sub(sent_at));
        let (known, is_deferred) = (history.is_known_to_repeat(now), self.deferred.may_be(frame));
        if is_deferred && self.deferred.may_displace(&request) {
            (seen.similarity, seen.usual) = (Foreign, false);
        }
        let place = self.sequences.add(now, &request, frame);
        let (last, sequence) = &mut self.sequences.open[place];
        sequence.mixed |= sequence.has_old_reply && *last != request;
        sequence.varied |= sequence.check.is_some() && sequence.reply != reply;

        // Silence proves nothing if the true reply is lost, so where repeats are to be expected,
        // a read that may have got one is sent again. Elsewhere that is done after a damaged frame,
        // which may have been the true reply, and the first time that two requests get the same.
        let is_suspect = match job.suspected_repeat {
            None if known => seen.could_be_displaced(sequence.mixed),
            None if self.settings.medium == Medium::Datagram || damaged => seen.is_foreign(),
            // Other reads than a poll's may be of a flag or a latch that reading clears.
            None if !matches!(job.work, Work::Poll { .. }) => false,
            None => seen.first_in_common && seen.is_foreign() && refusal.is_none(),
            Some(_) if job.extra_requests >= MOST_REREADS => false,
            Some(before) => known && (before != reply || seen.early) && seen.is_foreign(),
        };
        let (read_again, ordinary) =
            (wanted && !request.is_write() && is_suspect, seen.is_ordinary());
        let is_routine = ordinary && flat_out && !sequence.suspect && !known;
        let in_doubt = match seen.similarity {
            Unchanged => seen.shared && (seen.early || seen.unusual || !seen.recent || !flat_out),
            UnchangedByWrite if request.is_write() && !seen.recent => seen.early,
            New | Earlier => sequence.mixed && !is_routine,
            UnchangedByWrite | Follows(_) | Foreign => !is_routine,
        };
        let (old, displaced) =
            (seen.similarity != New, job.suspected_repeat.is_some() || is_deferred);
        sequence.has_old_reply |= old || displaced;
        sequence.suspect |= displaced || (old && (seen.early || !seen.usual));
        sequence.unusual |= displaced || (old && seen.unusual) || seen.similarity == Foreign;
        sequence.unusual |= seen.early && sequence.has_old_reply;
        (sequence.reply, sequence.silent_until) = (reply, None);
        (sequence.least, sequence.longest, sequence.flat_out) = (least, longest, flat_out);
        sequence.lone_write = request.is_write() && !request.is_mirrored() && !ordinary;
        *last = request;

        if unused || read_again {
            history.add_unused(reply);
        } else {
            history.add(&seen);
        }
        let job = &mut self.pending[index].job;
        if read_again {
            (sequence.silent_until, job.suspected_repeat) = (Some(now + longest), Some(reply));
        } else if wanted && (in_doubt || sequence.check.is_some()) {
            job.waiting.push((job.step, sequence.check.get_or_insert_default().clone()));
            if awaited && !self.sequences.try_silence(place) {
                self.sequences.open[place].1.silent_until = Some(now + least);
            }
        }
        read_again
    }

    /// Takes note of a frame that answers nothing pending. Gives the unit if it is the surplus
    /// reply of a sequence, or a repeat of any of that unit's replies.
    pub(super) fn surplus(&mut self, now: Nanos, frame: Frame<'_>) -> Option<UnitId> {
        let reply = fingerprint(frame);
        // If all the replies are the same, it does not matter which was whose.
        self.fail_sequences(|last, s, _| last.may_match(frame) && (s.varied || s.reply != reply));
        self.sequences.note_surplus(now, frame).or_else(|| match self.histories.sender_of(reply) {
            Some(_) if self.wiring.framing == Framing::Nudam => {
                Some(self.pending.first()?.job.unit)
            }
            sender => sender,
        })
    }
}
