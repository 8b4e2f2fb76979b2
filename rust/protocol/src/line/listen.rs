//! From received bytes and silences to frames and timeouts.

use super::job::Transaction;
use super::{Line, Medium, Notice, Symptom};
use crate::framing::{Framing, Quirk, Received, Silence};
use crate::{Fault, MILLISECOND, NEVER, Nanos, SECOND};

/// A silence that no adapter leaves inside a frame. USB adapters pause for 16 ms.
const LONGEST_PAUSE: Nanos = 50 * MILLISECOND;
/// The least silence that ends a frame of unknown length, where no baud rate gives one.
const LEAST_SILENCE: Nanos = 2 * MILLISECOND;
/// The serial line specification lets Modbus ASCII pause for 1 s between characters. The rest is
/// for the adapter.
const ASCII_PAUSE: Nanos = SECOND + LONGEST_PAUSE;
/// More bytes than a late reply and the real one together. Past this, the timeout is not extended.
const MOST_WAITED_BYTES: usize = 1100;

#[derive(Default)]
pub(super) struct Reception {
    /// When the last bytes came, and how many have since the last request.
    pub(super) at: Nanos,
    bytes: usize,
    /// The silence after them has been noted.
    silence_noted: bool,
    /// Since when bytes that nobody asked for have kept the line from being quiet.
    noisy_since: Option<Nanos>,
    echo_reported: bool,
}

impl Reception {
    pub(super) fn restart(&mut self) {
        (self.bytes, self.noisy_since) = (0, None);
    }
}

impl Line {
    /// Takes bytes read at `now`, and says whether they completed a reply.
    pub fn receive(&mut self, now: Nanos, bytes: &[u8]) -> bool {
        if bytes.is_empty() {
            return false;
        }
        self.hold_ups.note_driver(now);
        let awaited = self.pending.len();
        if self.settings.trace {
            self.notices.push(Notice::Traced { at: now, sent: false, bytes: bytes.into() });
        }
        if self.is_hello(bytes) {
            return false;
        }
        let timing = self.wiring.timing;
        let gap = now.saturating_sub(self.reception.at + timing.wire_time(bytes.len()));
        let timed = self.wiring.framing == Framing::Rtu && timing.t15 > 0;
        if timed && (self.receiver.begun() || self.echo.may_hold_reply()) && gap > timing.t15 {
            self.stats.gap_violations += 1;
            self.pending.iter_mut().for_each(|t| t.has_gap = self.settings.strict_timing);
        }
        let noisy_since = self.reception.noisy_since.filter(|_| now <= self.quiet_at);
        self.reception.noisy_since = (awaited == 0).then_some(noisy_since.unwrap_or(now));
        (self.reception.at, self.reception.silence_noted) = (now, false);
        self.reception.bytes = self.reception.bytes.saturating_add(bytes.len());
        self.health.note_bytes(now);
        if self.settings.medium == Medium::Datagram && self.receiver.is_cut_off_by(bytes, self) {
            self.parse(now, Silence::Final);
        }
        if self.units.is_mixed {
            self.follow_late_replies(now, bytes);
        }
        if self.echo.filter(bytes, &mut self.receiver) {
            self.report_echo(true);
        }
        self.parse(now, Silence::None);
        // The rest of a late reply may be held up in the adapter.
        let unfinished = !self.is_listening() && self.receiver.begun() && self.receiver.held() > 1;
        let silence = if unfinished { timing.t35.max(LONGEST_PAUSE) } else { timing.t35 };
        self.quiet_at = self.quiet_at.max(now + silence);
        self.pending.len() < awaited
    }

    /// Whether unexpected bytes have kept the line busy for longer than any reply would.
    pub(super) fn is_noisy(&self, now: Nanos) -> bool {
        let longest = self.settings.policy.timeout + self.wiring.timing.wire_time(256);
        let Reception { at, noisy_since, .. } = self.reception;
        now < self.quiet_at && noisy_since.is_some_and(|since| at > since + longest)
    }

    /// Until when bytes that nobody asked for may yet become a frame.
    pub(super) fn unfinished_until(&self) -> Nanos {
        // Past the length of a frame they are noise, which must not hold results up for ever.
        let unfinished = self.receiver.held() > 2 && self.reception.bytes <= MOST_WAITED_BYTES;
        if unfinished { self.reception.at + LONGEST_PAUSE } else { 0 }
    }

    /// When a timeout or the end of a frame is next due, if nothing more comes.
    pub(super) fn listen_until(&self) -> Nanos {
        let deadlines = self.pending.iter().map(|transaction| self.deadline(transaction));
        deadlines.min().map_or(NEVER, |deadline| deadline.min(self.frame_gap_time()))
    }

    pub(super) fn expire(&mut self, now: Nanos) {
        if self.frame_gap_time() <= now {
            self.reception.silence_noted = true;
            self.parse(self.reception.at, Silence::FrameGap);
        }
        let expired = |line: &Line| line.pending.iter().position(|t| line.deadline(t) <= now);
        let Some(first) = expired(self) else { return };
        if self.echo.time_out(&mut self.receiver) && !self.pending[first].request().is_broadcast() {
            self.pending[first].fault = Fault::BadReply;
            self.report_echo(false);
        }
        self.pending[first].deadline = 0;
        self.parse(now, Silence::Final);
        while let Some(index) = expired(self) {
            let transaction = self.complete(now, index);
            if transaction.request().is_broadcast() {
                self.conclude(now, transaction.job, None);
            } else {
                self.failed(now, transaction);
            }
        }
    }

    fn deadline(&self, transaction: &Transaction) -> Nanos {
        let received_at = self.reception.at;
        let ascii = self.wiring.framing == Framing::Ascii;
        let like_echo = ascii && self.echo.may_hold_reply();
        if (self.receiver.begun() || like_echo) && self.reception.bytes <= MOST_WAITED_BYTES {
            let held = if like_echo { self.reception.bytes } else { self.receiver.held() };
            let timeout = transaction.timeout;
            // Only a request that is given its unit's whole timeout is given the longest pauses.
            let has_whole_timeout = timeout >= self.units[transaction.job.unit].policy.timeout;
            // Each byte extends the timeout only a little, so that slow junk cannot block the line.
            let (pause, bytes) =
                if ascii && has_whole_timeout && !transaction.request().is_broadcast() {
                    (ASCII_PAUSE, held.min(Framing::Ascii.reply_size(transaction.request())))
                } else {
                    (LONGEST_PAUSE, held)
                };
            let earned = transaction.deadline + pause * bytes as Nanos;
            transaction.deadline.max(received_at.min(earned) + timeout.max(pause))
        } else if transaction.damaged {
            transaction.deadline.min(received_at + self.wiring.timing.t35.max(LONGEST_PAUSE))
        } else {
            transaction.deadline
        }
    }

    /// When the silence since the last byte ends a reply of unknown length.
    fn frame_gap_time(&self) -> Nanos {
        let Reception { at, silence_noted, .. } = self.reception;
        let first = self.pending.first().filter(|_| !silence_noted && self.receiver.held() > 0);
        let waiting = first.is_some_and(|t| t.request().ends_by_silence());
        if waiting { at + self.wiring.timing.t35.max(LEAST_SILENCE) } else { NEVER }
    }

    fn report_echo(&mut self, received: bool) {
        if !std::mem::replace(&mut self.reception.echo_reported, true) {
            self.notices.push(Notice::EchoMismatch { received });
        }
    }

    pub(super) fn parse(&mut self, now: Nanos, silence: Silence) {
        let mut receiver = std::mem::take(&mut self.receiver);
        while let Some(received) = receiver.next(self, silence) {
            match received {
                Received::Frame(frame) => self.handle_frame(now, frame, false),
                Received::Ambiguous(frame) => self.handle_frame(now, frame, true),
                Received::Damaged { id, fault, quirk } => {
                    let Some(index) = self.pending_with(id) else { continue };
                    let symptom = match (quirk, silence) {
                        (Some(Quirk::SwappedCrc), _) => Some(Symptom::SwappedCrc),
                        (Some(Quirk::SpareBytes), _) => Some(Symptom::SpareBytes),
                        _ if fault == Fault::Checksum => None,
                        (_, Silence::Final) => Some(Symptom::CutShort),
                        _ => Some(Symptom::WrongForm),
                    };
                    self.pending[index].mark_damaged(fault, symptom);
                }
            }
        }
        self.receiver = receiver;
    }
}
