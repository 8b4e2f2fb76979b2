//! The protocols of an RS-485 master, with no I/O and no clock: bytes and timestamps go in, bytes
//! and reports come out.
//!
//! - [`Request`] is a ready-made request that knows what its reply looks like.
//! - [`framing`] puts requests on the wire, and finds frames in what comes back.
//! - [`line::Line`] is the state machine of one bus.
//! - [`codec::Codec`] turns registers into values and back.

#![forbid(unsafe_code)]

pub mod checks;
pub mod codec;
mod fault;
pub mod framing;
pub mod line;
mod modbus;
mod nudam;
mod pclink;
mod request;
mod timing;

pub use fault::{Fault, Invalid};
pub use request::{Request, Verdict};
pub use timing::{MILLISECOND, NEVER, Nanos, SECOND, Timing};
