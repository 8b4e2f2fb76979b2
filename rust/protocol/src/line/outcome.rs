//! What the end of a transaction means for its job: another try, the next step, or a result.

use std::collections::VecDeque;
use std::sync::Arc;

use super::heartbeats::HEARTBEAT;
use super::job::{Job, Transaction, Unconfirmed, Work};
use super::matching::Reply;
use super::unit::ScanState;
use super::{Failure, Line, Notice, Record, Round, Scan, Symptom};
use crate::modbus::NO_PATH;
use crate::{Fault, MILLISECOND, Nanos};

/// The longest wait for a late reply to pass before the line is used again.
const DRAIN: Nanos = 50 * MILLISECOND;
const BUSY_PAUSE: Nanos = 20 * MILLISECOND;
/// How many answered requests one step may spend on making sure of its reply.
const MOST_EXTRA_REQUESTS: u8 = 8;
/// Scans in a row in which an online unit ignores one request, before that counts as a rejection.
const SILENT_SCANS: u8 = 3;

impl Line {
    pub(super) fn answered(&mut self, now: Nanos, mut transaction: Transaction, reply: Reply) {
        let (number, is_probe) = (transaction.job.unit, transaction.job.is_probe());
        self.mixed.note_outcome(false);
        if let Some(fault) = reply.refusal {
            *self.units[number].stats.faults.entry(fault).or_default() += 1;
            if self.is_from_gateway(fault) {
                transaction.fault = fault;
                self.connection_works();
                self.gateway_gave_up(now, &transaction, reply.ambiguous);
                return self.handle_failure(now, transaction, true);
            }
        }
        let is_fenced = transaction.fence.is_some();
        if is_probe && !is_fenced && reply.ambiguous && !self.units.is_online(number) {
            return self.note_unfenced_reply(now, number);
        }
        self.count_reply(now, &transaction, reply.ambiguous);
        let (mut job, unit) = (transaction.job, &mut self.units[number]);
        let is_single = matches!(job.work, Work::Probe { .. } | Work::Feed { .. });
        if is_fenced && reply.doubtful && !is_single {
            return self.queues.requeue(job);
        }
        unit.fence_turn += usize::from(is_fenced && reply.ambiguous);
        let strays = self.stats.stray_frames as u32;
        match job.unconfirmed.take() {
            _ if is_probe && unit.outage.is_some() && is_fenced => self.send_again(now, job),
            _ if is_single => {}
            // Had the first reply been another unit's, this unit's would have come as a stray.
            Some(first) if first.strays == strays && !reply.ambiguous => {
                job.in_doubt = first.was_in_doubt;
                self.accept_reply(now, job, first.refusal);
            }
            Some(_) => self.retry(now, job, Fault::BadReply),
            _ if is_fenced => self.send_again(now, job),
            _ if reply.ambiguous || reply.read_again => self.distrust_reply(now, job),
            _ if reply.doubtful => {
                let (refusal, was_in_doubt) = (reply.refusal, job.in_doubt);
                job.unconfirmed = Some(Unconfirmed { strays, refusal, was_in_doubt });
                job.in_doubt = job.request().is_write();
                self.queues.requeue(job);
            }
            _ => self.accept_reply(now, job, reply.refusal),
        }
    }

    /// The reply is that to the job's own request.
    fn accept_reply(&mut self, now: Nanos, mut job: Job, refusal: Option<Fault>) {
        let Some(fault @ Fault::Exception(code)) = refusal else {
            return self.conclude(now, job, refusal);
        };
        let policy = &self.units[job.unit].policy;
        if job.request().is_write() && !policy.rejection_codes.contains(&code) {
            job.in_doubt = true;
            self.retry(now, job, fault);
        } else if policy.busy_codes.contains(&code) {
            self.quiet_at = self.quiet_at.max(now + BUSY_PAUSE);
            self.retry(now, job, fault);
        } else {
            self.conclude(now, job, refusal);
        }
    }

    /// No reply was found, so one may still come.
    pub(super) fn failed(&mut self, now: Nanos, failed: Transaction) {
        let waited = self.time_on_line(&failed, now);
        let (request, unit) = (failed.request(), &mut self.units[failed.job.unit]);
        if !request.is_broadcast() {
            *unit.stats.faults.entry(failed.fault).or_default() += 1;
            if self.settings.has_ids() {
                self.ids.lose(failed.id);
            } else {
                if unit.policy.fence {
                    self.unanswered.add(request, now);
                }
                let drain = if request.is_anonymous() { waited } else { DRAIN.min(waited / 4) };
                self.quiet_at = self.quiet_at.max(now + drain);
            }
        }
        let missed = failed.fault != Fault::Offline && !failed.damaged;
        self.mixed.note_outcome(missed);
        if missed {
            self.timed_out(now, &failed);
        } else if failed.damaged {
            // What could not be read may have been a sequence's surplus reply.
            self.fail_sequences(|last, sequence, _| {
                sequence.is_doubtful() && (last.id == request.id || last.may_pass_for(request))
            });
        }
        if let Some(symptom) = failed.symptom {
            self.observe(failed.job.unit, symptom);
        } else if failed.fault == Fault::Timeout
            && self.ids.may_be_too_high(failed.id)
            && self.units[failed.job.unit].stats.replies > 0
        {
            self.observe(failed.job.unit, Symptom::IgnoresHighIds);
        }
        self.handle_failure(now, failed, missed);
    }

    fn handle_failure(&mut self, now: Nanos, failed: Transaction, missed: bool) {
        let counts =
            !matches!(failed.job.work, Work::Feed { .. }) && failed.fault != Fault::Offline;
        if counts {
            self.count_failure(now, &failed, missed);
        }
        if failed.job.is_probe() {
            self.probe_failed(now, &failed);
        }
        let Transaction { mut job, fence, fault, .. } = failed;
        let resends = self.most_resends();
        let unit = &mut self.units[job.unit];
        unit.fence_turn += usize::from(fence.is_some());
        let was_passed_on = fence.is_none() && fault != Fault::Exception(NO_PATH);
        job.in_doubt |= was_passed_on && job.request().is_write();
        (job.unconfirmed, job.doubtful_fences) = (None, 0);
        match job.work {
            Work::Probe { .. } | Work::Feed { .. } | Work::Latch { .. } => {}
            _ if job.work.scan().is_some() && counts && unit.outage.is_some() => {
                self.abort(now, job, fault)
            }
            // A connection that the peer closed for being idle is no fault of the unit's.
            _ if fault == Fault::Offline && job.extra_requests < resends && !job.in_doubt => {
                self.send_again(now, job);
            }
            _ => {
                if job.tries >= unit.policy.retries && fence.is_none() && fault == Fault::Timeout {
                    job.silent_step.get_or_insert(job.step);
                }
                self.retry(now, job, fault);
            }
        }
    }

    /// The reply may be another request's. A read is sent again, and a write is in doubt.
    pub(super) fn distrust_reply(&mut self, now: Nanos, mut job: Job) {
        if !job.request().is_write() {
            return self.send_again(now, job);
        }
        job.in_doubt = true;
        self.retry(now, job, Fault::BadReply);
    }

    fn retry(&mut self, now: Nanos, mut job: Job, fault: Fault) {
        let policy = &self.units[job.unit].policy;
        // Another master does its own retries, but cannot tell a damaged reply from none.
        let is_damaged_read = matches!(fault, Fault::Checksum | Fault::BadReply) && !job.in_doubt;
        let is_ours = job.forwarded.is_none() || is_damaged_read;
        if is_ours && job.tries < policy.retries && (!job.in_doubt || policy.retry_writes) {
            job.discard_reply();
            job.tries += 1;
            self.queues.requeue(job);
        } else {
            job.payload.truncate(job.step_start);
            self.conclude(now, job, Some(fault));
        }
    }

    /// Goes on with the step without counting a try.
    fn send_again(&mut self, now: Nanos, mut job: Job) {
        job.discard_reply();
        job.extra_requests = job.extra_requests.saturating_add(1);
        if job.extra_requests > MOST_EXTRA_REQUESTS.saturating_add(job.tries) {
            self.conclude(now, job, Some(Fault::BadReply));
        } else {
            self.queues.requeue(job);
        }
    }

    /// Ends the job's current step.
    pub(super) fn conclude(&mut self, now: Nanos, mut job: Job, fault: Option<Fault>) {
        if let Work::Poll { entry, ref scan, .. } = job.work {
            let (step, payload) = (&scan.steps[job.step], &job.payload[job.step_start..]);
            let changed = |&(at, mask, value): &(usize, u8, u8)| {
                payload.get(at).is_some_and(|byte| (byte ^ value) & mask != 0)
            };
            match fault {
                _ if job.cancelled || self.is_superseded(&job) => return self.finish(now, job),
                Some(fault @ Fault::Exception(_))
                    if step.divisible_from <= now && !self.is_temporary(job.unit, fault) =>
                {
                    return self.report_rejection(now, entry, job.step, fault);
                }
                None if step.scaling_checks.iter().any(changed) => {
                    self.unverify(job.unit);
                    return self.schedule.queue(entry, now);
                }
                _ => {}
            }
        }
        if job.close_step(fault) { self.queues.requeue(job) } else { self.finish(now, job) }
    }

    /// Ends the job, with `fault` for all that is left of it.
    pub(super) fn abort(&mut self, now: Nanos, mut job: Job, fault: Fault) {
        job.discard_reply();
        job.silent_step = None;
        while job.close_step(Some(fault)) {}
        self.finish(now, job);
    }

    /// Ends jobs that have been taken out of their queues. No part of a readout is kept.
    pub(super) fn drop_jobs(&mut self, now: Nanos, jobs: VecDeque<Job>, fault: Fault) {
        for job in jobs {
            if let Work::Readout { scan, round, .. } = job.work {
                let fault = if self.units.is_online(job.unit) { fault } else { Fault::Offline };
                self.skip(now, scan, Some(fault), Some(round));
            } else {
                self.abort(now, job, fault);
            }
        }
    }

    pub(super) fn finish(&mut self, at: Nanos, job: Job) {
        let (scan, round) = match job.work {
            _ if job.cancelled => return,
            Work::Request { .. } if !job.waiting.is_empty() => {
                return self.withheld_requests.push(job);
            }
            Work::Request { ticket, .. } => {
                let (unit, in_doubt) = (&self.units[job.unit], job.in_doubt);
                let failure = |fault| Failure { fault, in_doubt, symptom: unit.explanation(fault) };
                let result = job.faults.first().map_or(Ok(job.payload), |f| Err(failure(f.1)));
                if ticket == HEARTBEAT {
                    return self.heartbeat_done(at, job.unit, result.err());
                }
                return self.notices.push(Notice::Done(ticket, result));
            }
            Work::Poll { entry, .. } if self.is_superseded(&job) => {
                return self.schedule.queue(entry, at);
            }
            Work::Poll { entry, scan, .. } => {
                let silences = &mut self.schedule[entry].silences;
                *silences = job.silent_step.map_or(0, |_| silences.saturating_add(1));
                let ignored = job.silent_step.filter(|_| *silences >= SILENT_SCANS);
                if let Some(step) = ignored.filter(|&step| scan.steps[step].divisible_from <= at) {
                    return self.report_rejection(at, entry, step, Fault::Timeout);
                }
                let unit = &mut self.units[scan.unit];
                let timeouts = job.faults.iter().filter(|(_, fault)| *fault == Fault::Timeout);
                unit.missed_a_scan |= timeouts.count() == scan.steps.len();
                let is_down = matches!(job.faults.last(), Some((_, Fault::Offline | Fault::Noise)));
                unit.stats.overruns +=
                    self.schedule.repeat(entry, at, is_down || unit.outage.is_some());
                self.ration_slow_scans(at, scan.unit);
                (scan, None)
            }
            Work::Readout { scan, round, .. } => (scan, Some(round)),
            Work::Latch { request, sent_at, .. } if job.faults.is_empty() => {
                return self.latched(&request, sent_at);
            }
            _ => return,
        };
        let Job { payload, faults, waiting, .. } = job;
        self.record(Record { scan, at, payload, faults, skip_reason: None, round }, waiting);
    }

    /// Records a scan that was not tried.
    pub(super) fn skip(
        &mut self,
        at: Nanos,
        scan: Arc<Scan>,
        why: Option<Fault>,
        round: Option<Round>,
    ) {
        let (payload, faults, waiting) = Default::default();
        self.record(Record { scan, at, payload, faults, skip_reason: why, round }, waiting);
    }

    /// Whether the unit has been suspended or given new scans since this scan began.
    fn is_superseded(&self, job: &Job) -> bool {
        matches!(job.work, Work::Poll { epoch, .. } if epoch != self.units[job.unit].epoch)
    }

    fn report_rejection(&mut self, now: Nanos, entry: usize, step: usize, fault: Fault) {
        let request = self.schedule[entry].scan.steps[step].request.clone();
        self.schedule[entry].silences = 0;
        self.units[request.id].suspend(ScanState::Suspended);
        self.notices.push(Notice::ReadRejected { unit: request.id, request, fault });
        self.schedule.queue(entry, now);
    }
}
