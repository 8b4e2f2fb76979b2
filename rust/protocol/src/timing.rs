//! Character times and silences.

/// A time or a duration, on whatever monotonic clock the caller keeps.
pub type Nanos = u64;

pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;
pub const NEVER: Nanos = Nanos::MAX;

/// The default, all zero, is a network link with no serial line behind it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timing {
    pub character: Nanos,
    pub t15: Nanos,
    pub t35: Nanos,
}

impl Timing {
    pub fn serial(baud: u32, character_bits: u8) -> Timing {
        let halves =
            |n: u64| (n * u64::from(character_bits) * SECOND).div_ceil(2 * u64::from(baud.max(1)));
        // Above 19200 baud the serial line spec fixes t1.5 at 0.75 ms and t3.5 at 1.75 ms.
        let (t15, t35) = if baud > 19_200 { (750_000, 1_750_000) } else { (halves(3), halves(7)) };
        Timing { character: halves(2), t15, t35 }
    }

    pub fn wire_time(&self, bytes: usize) -> Nanos {
        self.character * bytes as Nanos
    }
}
