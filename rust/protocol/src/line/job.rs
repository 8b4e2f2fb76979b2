//! A job is a piece of work under way, and a transaction is one of its requests on the wire.

use std::sync::Arc;

use super::forwarded::Forwarded;
use super::withheld::Waiting;
use super::{Round, Scan, Symptom, Ticket, UnitId};
use crate::{Fault, Nanos, Request};

pub(super) enum Work {
    /// One request of the caller's.
    Request { ticket: Ticket, request: Arc<Request> },
    /// A poll entry's scan, begun in this `epoch` of its unit.
    Poll { entry: usize, scan: Arc<Scan>, epoch: u64 },
    /// A round's broadcast, or its write to one member. Only the last broadcast is followed by the
    /// broadcast delay.
    Latch { request: Arc<Request>, last: bool, sent_at: Nanos },
    /// A member's scan in a round. It is not `latched` until its own latch write is confirmed.
    Readout { scan: Arc<Scan>, round: Round, latched: bool },
    /// One transaction, which any reply satisfies.
    Probe { request: Arc<Request>, timeout: Nanos },
    /// One transaction that feeds a watchdog.
    Feed { request: Arc<Request>, timeout: Nanos },
}

impl Work {
    pub(super) fn scan(&self) -> Option<&Scan> {
        match self {
            Work::Poll { scan, .. } | Work::Readout { scan, .. } => Some(scan),
            _ => None,
        }
    }
}

/// A step's reply that may be another unit's, until a fence has been answered.
#[derive(Clone, Copy)]
pub(super) struct Unconfirmed {
    /// The low bits of the count of stray frames when it came.
    pub(super) strays: u32,
    pub(super) refusal: Option<Fault>,
    pub(super) was_in_doubt: bool,
}

pub(super) struct Job {
    pub(super) work: Work,
    pub(super) unit: UnitId,
    pub(super) step: usize,
    /// The step before which it last let another scan go.
    pub(super) yielded_at: usize,
    /// The payloads so far. The current step's begins at `step_start`.
    pub(super) payload: Vec<u8>,
    pub(super) step_start: usize,
    pub(super) faults: Vec<(usize, Fault)>,
    /// For the current step: failed attempts, and answered requests that did not complete it.
    pub(super) tries: u8,
    pub(super) extra_requests: u8,
    pub(super) in_doubt: bool,
    pub(super) unconfirmed: Option<Unconfirmed>,
    /// How many replies in a row to its fence may each have been another unit's.
    pub(super) doubtful_fences: u32,
    /// The step's last reply, if it was not used because it looked like a repeat.
    pub(super) suspected_repeat: Option<u64>,
    /// The steps whose replies count only if these checks pass.
    pub(super) waiting: Waiting,
    /// The first step whose own request timed out for good.
    pub(super) silent_step: Option<usize>,
    /// Set if the request is another master's.
    pub(super) forwarded: Option<Forwarded>,
    pub(super) cancelled: bool,
    /// Its unit has been removed, so nothing more is sent for it.
    pub(super) abandoned: bool,
}

impl Job {
    pub(super) fn new(unit: UnitId, work: Work) -> Job {
        Job {
            work,
            unit,
            step: 0,
            yielded_at: 0,
            payload: Vec::new(),
            step_start: 0,
            faults: Vec::new(),
            tries: 0,
            extra_requests: 0,
            in_doubt: false,
            unconfirmed: None,
            doubtful_fences: 0,
            suspected_repeat: None,
            waiting: Vec::new(),
            silent_step: None,
            forwarded: None,
            cancelled: false,
            abandoned: false,
        }
    }

    pub(super) fn request(&self) -> &Arc<Request> {
        match &self.work {
            Work::Poll { scan, .. } | Work::Readout { scan, .. } => &scan.steps[self.step].request,
            Work::Request { request, .. }
            | Work::Latch { request, .. }
            | Work::Probe { request, .. }
            | Work::Feed { request, .. } => request,
        }
    }

    /// Whether it is a scan with nothing to send.
    pub(super) fn is_empty(&self) -> bool {
        self.work.scan().is_some_and(|scan| scan.steps.is_empty())
    }

    pub(super) fn is_broadcast(&self) -> bool {
        self.work.scan().is_none() && self.request().is_broadcast()
    }

    pub(super) fn is_probe(&self) -> bool {
        matches!(self.work, Work::Probe { .. })
    }

    /// Gives a scan room for its whole payload: the `spare`, if that has the right size.
    pub(super) fn make_room(&mut self, spare: &mut Vec<u8>) {
        let size =
            self.work.scan().filter(|_| self.payload.is_empty()).map_or(0, Scan::payload_size);
        if size > 0 && spare.capacity() == size {
            self.payload = std::mem::take(spare);
        }
        self.payload.reserve_exact(size);
    }

    /// Forgets the current step's reply.
    pub(super) fn discard_reply(&mut self) {
        self.payload.truncate(self.step_start);
        self.waiting.retain(|&(step, _)| step != self.step);
    }

    /// Ends the current step, and says whether there is another.
    pub(super) fn close_step(&mut self, fault: Option<Fault>) -> bool {
        self.faults.extend(fault.map(|fault| (self.step, fault)));
        let Some(scan) = self.work.scan() else { return false };
        self.step_start += scan.steps[self.step].request.payload_size();
        self.payload.resize(self.step_start, 0);
        (self.tries, self.extra_requests, self.suspected_repeat) = (0, 0, None);
        self.step += 1;
        self.step < scan.steps.len()
    }
}

pub(super) struct Transaction {
    pub(super) job: Job,
    /// What was sent in the place of the job's own request.
    pub(super) fence: Option<Arc<Request>>,
    pub(super) id: u16,
    /// It is not a broadcast.
    pub(super) awaits_reply: bool,
    pub(super) sent_at: Nanos,
    /// The total of the line's hold-ups then.
    pub(super) held_up: Nanos,
    /// The time that request and reply spend on the wire.
    pub(super) wire_time: Nanos,
    /// The time that the reply was given to begin, and when that is over.
    pub(super) timeout: Nanos,
    pub(super) deadline: Nanos,
    /// What the fault will be if no reply is found.
    pub(super) fault: Fault,
    pub(super) symptom: Option<Symptom>,
    /// The reply seems to have come, damaged, so a short silence ends the wait.
    pub(super) damaged: bool,
    /// The reply broke t1.5, and that is not tolerated.
    pub(super) has_gap: bool,
    /// In a pipeline, the longest that the reply to a later request has taken to overtake it.
    pub(super) overtaken_in: Option<Nanos>,
}

impl Transaction {
    pub(super) fn mark_damaged(&mut self, fault: Fault, symptom: Option<Symptom>) {
        if !std::mem::replace(&mut self.damaged, true) {
            (self.fault, self.symptom) = (fault, symptom);
        }
    }

    pub(super) fn is_fence(&self) -> bool {
        self.fence.as_ref().is_some_and(|fence| fence != self.job.request())
    }

    pub(super) fn request(&self) -> &Arc<Request> {
        self.fence.as_ref().unwrap_or_else(|| self.job.request())
    }
}
