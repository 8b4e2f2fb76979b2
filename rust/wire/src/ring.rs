//! Writes to several ports in one system call, through io_uring.
//!
//! A write to a terminal may wake a thread of the kernel's, which then takes the processor from
//! ours. Writes that go together are interrupted once. Sockets save only the system calls.

use std::os::fd::AsRawFd;

use io_uring::types::{CancelBuilder, Fd};
use io_uring::{IoUring, opcode};
use rustix::io::Errno;
use rustix::net::SendFlags;

use crate::port::{Port, SEND_FLAGS, Written, whole};

/// Fewer writes than this are as quick one by one, and a small site never sets a ring up.
const LEAST_WRITES: usize = 4;
const MOST_WRITES: u32 = 64;

struct Request {
    /// Among the caller's.
    place: usize,
    fd: Fd,
    is_serial: bool,
    part: std::ops::Range<usize>,
}

#[derive(Default)]
pub(crate) struct Ring {
    /// `Some(None)` once the system has refused it.
    ring: Option<Option<IoUring>>,
    /// The requests, end to end. They are copies, so that they can outlast their lines.
    bytes: Vec<u8>,
    requests: Vec<Request>,
    written: Vec<(usize, Written)>,
}

impl Ring {
    /// The ring is open while there are enough lines to use it, so that a program's descriptors
    /// depend on its site, and not on which requests have happened to meet.
    pub(crate) fn fit(&mut self, lines: usize) {
        if lines >= LEAST_WRITES {
            self.ring.get_or_insert_with(set_up);
        } else {
            self.ring.take_if(|ring| ring.is_some());
        }
    }

    /// Gives the outcomes of the writes that it made. No byte of the others has been written.
    pub(crate) fn write<'a>(
        &mut self,
        requests: impl Iterator<Item = (usize, &'a Port, &'a [u8])>,
    ) -> &[(usize, Written)] {
        self.bytes.clear();
        self.requests.clear();
        self.written.clear();
        for (place, port, bytes) in requests.take(MOST_WRITES as usize) {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(bytes);
            let (fd, is_serial) = (Fd(port.fd.as_raw_fd()), port.is_serial());
            self.requests.push(Request { place, fd, is_serial, part: start..self.bytes.len() });
        }
        if self.requests.len() >= LEAST_WRITES
            && let Some(ring) = self.ring.take()
        {
            self.ring = Some(ring.and_then(|mut ring| self.submit(&mut ring).then_some(ring)));
        }
        &self.written
    }

    /// Says whether the ring can be used again.
    fn submit(&mut self, ring: &mut IoUring) -> bool {
        let mut queue = ring.submission();
        for (number, Request { fd, is_serial, part, .. }) in self.requests.iter().enumerate() {
            let (start, size) = (self.bytes[part.clone()].as_ptr(), part.len() as u32);
            let write = if *is_serial {
                opcode::Write::new(*fd, start, size).offset(u64::MAX).build()
            } else {
                let flags = SEND_FLAGS | SendFlags::DONTWAIT;
                opcode::Send::new(*fd, start, size).flags(flags.bits() as i32).build()
            };
            // SAFETY: `bytes` stays as it is until each write has ended, or else for ever.
            #[expect(unsafe_code)]
            let pushed = unsafe { queue.push(&write.user_data(number as u64)) };
            pushed.expect("the queue is empty, and has room for the most writes");
        }
        drop(queue);
        let begun = ring.submit().unwrap_or(0);
        // The kernel would make a write that does not fit later, when the line may not be quiet.
        while ring.completion().len() < begun {
            let ended = match ring.submitter().register_sync_cancel(None, CancelBuilder::any()) {
                Err(error) if Errno::from_io_error(&error) != Some(Errno::NOENT) => Err(error),
                _ if begun < self.requests.len() => break,
                _ => ring.submit_and_wait(begun),
            };
            if ended.is_err_and(|error| Errno::from_io_error(&error) != Some(Errno::INTR)) {
                break;
            }
        }
        let mut results = [None; MOST_WRITES as usize];
        ring.completion().for_each(|end| results[end.user_data() as usize] = Some(end.result()));
        for (Request { place, part, .. }, result) in self.requests.iter().zip(&results[..begun]) {
            let result = match *result {
                Some(size @ 0..) => whole(Ok(size as usize), part.len()),
                // A plain write will tell whether the port is at fault.
                Some(_) => continue,
                None => Err(Errno::IO.raw_os_error()),
            };
            self.written.push((*place, result));
        }
        let has_ended = results[..begun].iter().all(Option::is_some);
        if !has_ended {
            std::mem::take(&mut self.bytes).leak();
        }
        has_ended && begun == self.requests.len()
    }
}

/// It needs Linux 6.1, from which on the kernel resumes a write only while we wait for it.
fn set_up() -> Option<IoUring> {
    IoUring::builder()
        .dontfork()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .build(MOST_WRITES)
        .ok()
}
