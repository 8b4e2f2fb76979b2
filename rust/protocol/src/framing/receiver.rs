//! Holds received bytes until they are a frame or junk.

use super::{Found, Frame, Framing, ParseResult, UnitOptions, mbap, rtu, text};
use crate::request::ReplyFormat;
use crate::{Fault, Request};

/// What the line is listening for.
pub trait Awaited {
    /// The pending request with this transaction id. Framings that have none ask for 0.
    fn pending_request(&self, id: u16) -> Option<&Request>;

    /// Whether a Modbus frame that begins like this could be a late reply.
    fn may_be_late(&self, _id: u16, _unit: u8, _pdu: &[u8]) -> bool {
        false
    }

    /// Whether any device whose replies name `unit` has such options.
    fn any_sender(&self, _unit: u8, _has: impl Fn(UnitOptions) -> bool) -> bool {
        false
    }

    /// Whether a reply's transaction id says which request it answers.
    fn has_ids(&self) -> bool {
        true
    }

    /// Whether a unit that is online has yet to answer a request, other than `except`, whose
    /// transaction id has this high byte.
    fn is_due(&self, _high: u8, _except: u16) -> bool {
        false
    }
}

impl Awaited for Request {
    fn pending_request(&self, id: u16) -> Option<&Request> {
        (id == 0).then_some(self)
    }
}

/// How long the line has been quiet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Silence {
    /// Bytes have just come.
    None,
    /// For long enough to end a frame of unknown length.
    FrameGap,
    /// Nothing more will be waited for.
    Final,
}

/// A departure from the standard that would explain a damaged reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirk {
    SwappedCrc,
    SpareBytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received<'a> {
    /// A whole frame, which need not be the awaited reply.
    Frame(Frame<'a>),
    /// Some of its bytes may be another frame's, so its request must be sent again.
    Ambiguous(Frame<'a>),
    /// The awaited reply, cut short or with a wrong checksum.
    Damaged { id: u16, fault: Fault, quirk: Option<Quirk> },
}

#[derive(Debug, Default)]
pub struct Receiver {
    framing: Framing,
    bytes: Vec<u8>,
    /// How many of `bytes` are dealt with.
    start: usize,
    body: Vec<u8>,
    /// How many bytes from `start` belong to a damaged reply. What lies wholly inside is its data.
    damage_end: usize,
    lookalikes: mbap::Lookalikes,
    begun: bool,
    junk: u64,
}

impl Receiver {
    pub(crate) fn prefetch(&self) {
        crate::line::prefetch_buffer(&self.bytes, 256);
        crate::line::prefetch_buffer(&self.body, 256);
    }

    pub fn new(framing: Framing) -> Receiver {
        Receiver { framing, ..Receiver::default() }
    }

    /// Gives up on whatever is held.
    pub fn set_framing(&mut self, framing: Framing) {
        self.clear();
        self.framing = framing;
    }

    /// Call [`next`](Self::next) until it gives `None` after each push, and memory stays bounded.
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.bytes.extend_from_slice(bytes);
        if !bytes.is_empty() {
            self.lookalikes.after_lone_byte = bytes.len() == 1;
        }
    }

    /// Whether `datagram` is whole frames, and so cannot be the rest of an unfinished one that is held.
    pub fn is_cut_off_by(&self, datagram: &[u8], awaited: &impl Awaited) -> bool {
        self.framing == Framing::Mbap
            && !mbap::is_whole(&self.bytes[self.start..], awaited)
            && mbap::is_whole(datagram, awaited)
    }

    pub fn next(&mut self, awaited: &impl Awaited, silence: Silence) -> Option<Received<'_>> {
        self.begun = false;
        let (bytes, body) = (&self.bytes[self.start..], &mut self.body);
        if bytes.is_empty() {
            return None;
        }
        body.clear();
        let reply = awaited.pending_request(0).map(|request| &request.reply);
        let ParseResult { junk, found } = match (self.framing, reply) {
            (_, Some(&ReplyFormat::Bare(size))) => parse_bare(bytes, size, silence, body),
            (Framing::Rtu, _) => rtu::parse(bytes, awaited, silence, &mut self.damage_end, body),
            (Framing::Mbap, _) => mbap::parse(
                bytes,
                awaited,
                silence,
                &mut self.damage_end,
                &mut self.lookalikes,
                body,
            ),
            (framing, _) => text::parse(framing, bytes, awaited.pending_request(0), silence, body),
        };
        self.discard(junk);
        match found {
            Found::More { begun } => {
                self.begun = begun;
                None
            }
            Found::Damaged { size, id, fault } => {
                self.discard(size);
                Some(Received::Damaged { id, fault, quirk: None })
            }
            Found::Bent { id, quirk } => {
                self.discard(1);
                let fault =
                    if quirk == Quirk::SwappedCrc { Fault::Checksum } else { Fault::BadReply };
                Some(Received::Damaged { id, fault, quirk: Some(quirk) })
            }
            Found::Frame { size, id, unit } | Found::Ambiguous { size, id, unit } => {
                self.consume(size);
                let is_sure = matches!(found, Found::Frame { .. });
                let frame = Frame { id, unit, body: &self.body };
                Some(if is_sure { Received::Frame(frame) } else { Received::Ambiguous(frame) })
            }
        }
    }

    /// Gives up on whatever is held.
    pub fn clear(&mut self) {
        self.discard(self.held());
        self.begun = false;
    }

    pub fn held(&self) -> usize {
        self.bytes.len() - self.start
    }

    /// Whether what is held looks like the start of a reply that is awaited or late.
    pub fn begun(&self) -> bool {
        self.begun
    }

    /// How many bytes have been discarded.
    pub fn junk(&self) -> u64 {
        self.junk
    }

    fn discard(&mut self, count: usize) {
        self.junk += count as u64;
        self.consume(count);
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
        self.damage_end = self.damage_end.saturating_sub(count);
    }
}

/// A bare reply has no check but its length, so it counts only with silence after it.
fn parse_bare(bytes: &[u8], size: usize, silence: Silence, body: &mut Vec<u8>) -> ParseResult {
    let found = if silence >= Silence::FrameGap && bytes.len() == size {
        body.extend_from_slice(bytes);
        Found::Frame { size, id: 0, unit: 0 }
    } else if silence == Silence::Final || bytes.len() > size {
        Found::Damaged { size: bytes.len(), id: 0, fault: Fault::BadReply }
    } else {
        Found::More { begun: true }
    };
    ParseResult { junk: 0, found }
}
