//! A line, with its port and its time.

use kisanbus_protocol::line::Line;
#[cfg(unix)]
use kisanbus_protocol::{NEVER, Nanos};

#[cfg(unix)]
use crate::port::Port;

pub(crate) struct Slot {
    pub(crate) line: Line,
    /// Whether the thread keeps this line's time.
    #[cfg_attr(not(unix), expect(dead_code))]
    pub(crate) native: bool,
    #[cfg(unix)]
    pub(crate) port: Option<Port>,
    /// The time at which the thread will look at the line. It may be earlier than needed.
    #[cfg(unix)]
    pub(crate) wake_at: Nanos,
}

impl Slot {
    pub(crate) fn new(line: Line, native: bool) -> Slot {
        Slot {
            line,
            native,
            #[cfg(unix)]
            port: None,
            #[cfg(unix)]
            wake_at: NEVER,
        }
    }
}

#[cfg(unix)]
impl Slot {
    /// Does whatever is due, and brings the line's time forward if need be.
    pub(crate) fn advance(&mut self, now: Nanos) {
        self.wake_at = self.wake_at.min(self.line.advance(now));
    }

    pub(crate) fn outgoing(&self) -> Option<(&Port, &[u8])> {
        self.port.as_ref().zip(Some(self.line.outgoing()).filter(|bytes| !bytes.is_empty()))
    }

    /// Changes the port's settings if the line waits for that, and has a pause end in time.
    pub(crate) fn tend_port(&mut self) {
        let Some(port) = &mut self.port else { return };
        let next = port.change_settings(&mut self.line).min(port.paused_until());
        self.wake_at = self.wake_at.min(next);
    }

    pub(crate) fn paused_until(&self) -> Nanos {
        self.port.as_ref().map_or(NEVER, Port::paused_until)
    }
}
