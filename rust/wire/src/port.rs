//! A line's open descriptor. It is never closed here: closing a serial port can block for seconds.

use std::os::fd::OwnedFd;

use kisanbus_protocol::line::{Line, Medium};
use kisanbus_protocol::{MILLISECOND, NEVER, Nanos};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};

use crate::now;
use crate::uart::Change;

pub(crate) const BUFFER: usize = 8192;

/// A port that gives this much work in one window with no reply to show is not read for the rest
/// of it. Work is bytes, and `READ_COST` for each read.
const WORK_LIMIT: usize = 1 << 15;
const READ_COST: usize = 256;
const WINDOW: Nanos = 20 * MILLISECOND;
/// How often a change of a port's settings is looked at.
const CHANGE_CHECK: Nanos = MILLISECOND / 4;

#[cfg(target_os = "linux")]
pub(crate) const SEND_FLAGS: SendFlags = SendFlags::NOSIGNAL;
#[cfg(not(target_os = "linux"))]
const SEND_FLAGS: SendFlags = SendFlags::empty();

/// An `errno`, or 0 where the peer has closed its end.
pub(crate) type ErrorNumber = i32;

pub(crate) type Written = Result<(), ErrorNumber>;

/// One read of a port.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) size: Result<usize, ErrorNumber>,
    pub(crate) at: Nanos,
}

pub(crate) struct Port {
    pub(crate) fd: OwnedFd,
    pub(crate) failed: bool,
    medium: Medium,
    window_end: Nanos,
    work: usize,
    /// With the time at which it began.
    change: Option<(Change, Nanos)>,
}

impl Port {
    pub(crate) fn new(fd: OwnedFd, medium: Medium) -> Port {
        Port { fd, failed: false, medium, window_end: 0, work: 0, change: None }
    }

    /// Gives the port the settings that the line waits for, if any, and says when to call again.
    pub(crate) fn change_settings(&mut self, line: &mut Line) -> Nanos {
        let Some(uart) = line.port_change() else { return NEVER };
        let time = now();
        let began_at = self.change.get_or_insert_with(|| (Change::begin(&self.fd, uart), time)).1;
        let Some((change, _)) = self.change.take_if(|(change, _)| change.has_ended()) else {
            return time + CHANGE_CHECK.max((time - began_at) / 8);
        };
        line.port_changed(time, change.has_worked());
        time
    }

    /// When a port that is paused for giving too much must be read again.
    pub(crate) fn paused_until(&self) -> Nanos {
        if self.work > WORK_LIMIT && !self.failed { self.window_end } else { NEVER }
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn is_serial(&self) -> bool {
        self.medium == Medium::Serial
    }

    /// Reads once, unless the port has nothing, is paused, or has failed.
    pub(crate) fn read(&mut self, buffer: &mut [u8], time: Nanos) -> Option<Reading> {
        if time >= self.window_end {
            (self.window_end, self.work) = (time + WINDOW, 0);
        }
        if self.failed || self.work > WORK_LIMIT {
            return None;
        }
        let result = rustix::io::retry_on_intr(|| match self.medium {
            Medium::Serial => rustix::io::read(&self.fd, &mut *buffer),
            _ => rustix::net::recv(&self.fd, &mut *buffer, RecvFlags::empty()).map(|got| got.0),
        });
        let size = match result {
            Ok(0) if self.medium != Medium::Datagram => Err(0),
            Err(Errno::AGAIN) => return None,
            result => result.map_err(Errno::raw_os_error),
        };
        Some(Reading { size, at: now() })
    }

    /// Gives the line the bytes of one read, and says whether the port may have more.
    pub(crate) fn give(&mut self, line: &mut Line, at: Nanos, bytes: &[u8]) -> bool {
        let answered = match self.medium {
            Medium::Serial => line.receive_marked(at, bytes),
            _ => line.receive(at, bytes),
        };
        self.work = if answered { 0 } else { self.work + bytes.len() + READ_COST };
        // A terminal gives at most 4095 bytes a read, however many it has.
        bytes.len() >= 4095 || self.medium == Medium::Datagram
    }

    pub(crate) fn write(&self, bytes: &[u8]) -> Written {
        let written = rustix::io::retry_on_intr(|| match self.medium {
            Medium::Serial => rustix::io::write(&self.fd, bytes),
            _ => rustix::net::send(&self.fd, bytes, SEND_FLAGS),
        });
        whole(written, bytes.len())
    }
}

/// Requests are small, so a port that cannot take one whole has a peer that reads nothing.
pub(crate) fn whole(written: Result<usize, Errno>, size: usize) -> Written {
    match written {
        Ok(count) if count == size => Ok(()),
        Ok(_) => Err(Errno::AGAIN.raw_os_error()),
        Err(errno) => Err(errno.raw_os_error()),
    }
}
