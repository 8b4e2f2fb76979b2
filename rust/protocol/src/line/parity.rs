//! Parity and framing errors, as a terminal reports them under `PARMRK`.
//!
//! A damaged character comes as `FF 00 x`, and a sound `FF` as `FF FF`. No frame may hold a damaged
//! character. One that lies before or after a frame is junk, as an unbiased line often gives.

use super::Line;
use crate::framing::Silence;
use crate::request::ReplyFormat;
use crate::{Fault, Nanos};

/// How much of a mark has come. A read may end inside one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Mark {
    #[default]
    None,
    Begun,
    Error,
}

impl Line {
    /// As [`receive`](Line::receive), for bytes from a terminal that marks errors.
    pub fn receive_marked(&mut self, now: Nanos, bytes: &[u8]) -> bool {
        if self.mark == Mark::None && memchr::memchr(0xFF, bytes).is_none() {
            return self.receive(now, bytes);
        }
        let (mut sound, mut answered) = (Vec::with_capacity(bytes.len()), false);
        let mut rest = bytes;
        loop {
            if self.mark == Mark::None {
                let run;
                (run, rest) = rest.split_at(memchr::memchr(0xFF, rest).unwrap_or(rest.len()));
                sound.extend_from_slice(run);
            }
            let Some(&byte) = rest.split_off_first() else { break };
            match (std::mem::take(&mut self.mark), byte) {
                (Mark::None, 0xFF) => self.mark = Mark::Begun,
                (Mark::Begun, 0) => self.mark = Mark::Error,
                (Mark::None, _) | (Mark::Begun, 0xFF) => sound.push(byte),
                (Mark::Begun | Mark::Error, _) => {
                    answered |= self.receive(now, &sound);
                    sound.clear();
                    self.receive_damaged(now);
                }
            }
        }
        self.receive(now, &sound) || answered
    }

    fn receive_damaged(&mut self, now: Nanos) {
        // A frame of unknown length may just have ended. Only its checksum can show that.
        if !self.pending.iter().any(|t| matches!(t.request().reply, ReplyFormat::Bare(_))) {
            self.parse(now, Silence::FrameGap);
        }
        let begun = self.receiver.begun() || self.echo.may_hold_reply();
        if self.discard_held() > 1 && begun {
            self.pending.iter_mut().for_each(|t| t.mark_damaged(Fault::Checksum, None));
        }
        // It breaks the silence as any byte does, and is traced as a NUL.
        self.receive(now, &[0]);
        self.discard_held();
    }

    /// Gives up on the bytes that might have become a reply, and says how many they were.
    fn discard_held(&mut self) -> usize {
        if self.echo.may_hold_reply() {
            self.echo.give_up(&mut self.receiver);
        }
        let held = self.receiver.held();
        self.receiver.clear();
        held
    }
}
