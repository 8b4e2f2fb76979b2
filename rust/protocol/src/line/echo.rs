//! Takes an adapter's echo of the request out of what is received.
//!
//! Where an echo is declared, nothing counts until all of it has come. Where it is not, one that
//! comes is still taken out, and from then on expected, so that it never passes for a reply.

use crate::Request;
use crate::framing::Receiver;

pub(super) struct Echo {
    declared: bool,
    /// The last request that could tell showed an echo.
    heard: bool,
    /// The frame whose echo may still come, and whether its reply would differ from it.
    expected: Vec<u8>,
    telling: bool,
    held: Vec<u8>,
    pub(super) junk: u64,
}

impl Echo {
    pub(super) fn new(declared: bool) -> Echo {
        let (expected, held) = (Vec::new(), Vec::new());
        Echo { declared, heard: false, expected, telling: false, held, junk: 0 }
    }

    pub(super) fn expect(&mut self, request: &Request, frame: &[u8]) {
        self.junk += self.held.drain(..).len() as u64;
        self.expected.clear();
        self.telling = !request.is_mirrored();
        if self.declared || self.heard || self.telling {
            self.expected.extend_from_slice(frame);
        }
    }

    /// Passes on what is not echo, and says whether an echo that was not declared has just come.
    pub(super) fn filter(&mut self, bytes: &[u8], receiver: &mut Receiver) -> bool {
        let size = self.expected.len();
        let patient = self.declared || (self.heard && !self.telling);
        let diverges = |held: &[u8]| held.iter().zip(&self.expected).any(|(a, b)| a != b);
        if size == 0 || (!patient && self.held.is_empty() && diverges(bytes)) {
            self.heard &= size == 0;
            self.expected.clear();
            receiver.push(bytes);
            return false;
        }
        self.held.extend_from_slice(bytes);
        if !patient && diverges(&self.held) {
            self.heard = false;
            self.give_up(receiver);
        } else if let Some(at) = self.held.windows(size).position(|part| part == self.expected) {
            self.junk += at as u64;
            self.held.drain(..at + size);
            self.pass_on(receiver);
            self.heard = true;
            return !self.declared;
        } else {
            self.junk += self.held.drain(..self.held.len().saturating_sub(size)).len() as u64;
        }
        false
    }

    /// A reply begins as its request does, so its first bytes wait here.
    pub(super) fn may_hold_reply(&self) -> bool {
        !(self.held.is_empty() || self.declared || self.heard)
    }

    /// Stops waiting. Says whether other bytes came in the place of a declared echo.
    pub(super) fn give_up(&mut self, receiver: &mut Receiver) -> bool {
        let wrong = self.declared && !self.held.is_empty();
        if wrong {
            self.junk += self.held.drain(..).len() as u64;
        }
        self.pass_on(receiver);
        wrong
    }

    fn pass_on(&mut self, receiver: &mut Receiver) {
        receiver.push(&self.held);
        self.held.clear();
        self.expected.clear();
    }
}
