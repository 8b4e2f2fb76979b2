//! Numbers and times as text.

use kisanbus_protocol::codec::Plain;

const ZEROS: u128 = u128::from_ne_bytes([b'0'; 16]);
/// No two decimals of up to 15 digits are the same f64, so each is its f64's shortest form.
const SHORTEST_BELOW: u64 = 10_u64.pow(15);
const MOST_PLACES: u32 = 8;
/// A sign, the digits and a point, and what is written past them.
pub const DECIMAL_ROOM: usize = 28;

/// How a float below 0.0001 or from 1e16 is written, and one that is not finite.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Notation {
    /// `0.00001`, `1e-6`, `1e16`, `null`.
    Json,
    /// As Python's `repr`: `1e-05`, `1e-06`, `1e+16`, `nan`.
    Repr,
}

/// A plain field whose values are decimals, and so need no float to be written.
#[derive(Clone, Copy)]
pub struct DecimalField {
    plain: Plain,
    multiplier: i64,
    /// Smaller digits, other than 0, are a value that may need an exponent.
    least: u64,
    places: u32,
}

/// `digits` over ten to the `places`. With no places it is an integer.
#[derive(Clone, Copy)]
pub struct Decimal {
    digits: i64,
    places: u32,
}

impl DecimalField {
    pub fn of(plain: Plain) -> Option<DecimalField> {
        let mut places = u32::from(plain.is_float)..=MOST_PLACES;
        let places = places.find(|&places| 10_i64.pow(places) % plain.divisor == 0)?;
        let (multiplier, least) =
            (10_i64.pow(places) / plain.divisor, 10_u64.pow(places.saturating_sub(4)));
        Some(DecimalField { plain, multiplier, least, places })
    }

    #[inline(always)]
    pub fn read(&self, payload: &[u8]) -> Option<Decimal> {
        let digits = self.plain.numerator(payload).checked_mul(self.multiplier)?;
        let is_shortest = (self.least..SHORTEST_BELOW).contains(&digits.unsigned_abs());
        (is_shortest || digits == 0).then_some(Decimal { digits, places: self.places })
    }
}

impl Decimal {
    pub fn is_integer(self) -> bool {
        self.places == 0
    }

    /// Writes it at the start of `room`, and gives its length. It does not branch on the count of
    /// digits, which a processor could not predict.
    #[inline(always)]
    pub fn fill(self, room: &mut [u8; DECIMAL_ROOM]) -> usize {
        let short = match self.places {
            0 => self.fill_short::<1>(room),
            1 => self.fill_short::<10>(room),
            2 => self.fill_short::<100>(room),
            _ => None,
        };
        short.unwrap_or_else(|| self.fill_long(room))
    }

    /// For up to eight digits before the point, and two after it. `ONE` is ten to the places.
    #[inline(always)]
    fn fill_short<const ONE: u64>(self, room: &mut [u8; DECIMAL_ROOM]) -> Option<usize> {
        let size = Some(self.digits.unsigned_abs()).filter(|&size| size < 100_000_000 * ONE)?;
        let (whole, hundredths) = (eight_digits(size / ONE), (size % ONE * (100 / ONE)) as u8);
        let (leading, sign) =
            ((whole | 1 << 56).trailing_zeros() / 8, usize::from(self.digits < 0));
        room[0] = b'-';
        put(room, sign, (whole >> (8 * leading) | ZEROS as u64).to_le_bytes());
        let point = sign + 8 - leading as usize;
        if ONE == 1 {
            return Some(point);
        }
        put(room, point, [b'.', b'0' + hundredths / 10, b'0' + hundredths % 10]);
        Some(point + 2 + usize::from(hundredths % 10 > 0))
    }

    #[inline(always)]
    fn fill_long(self, room: &mut [u8; DECIMAL_ROOM]) -> usize {
        let (size, places) = (self.digits.unsigned_abs(), self.places.min(MOST_PLACES));
        let (high, low) = (size / 100_000_000, eight_digits(size % 100_000_000));
        let high =
            if high < 100 { (high / 10) << 48 | (high % 10) << 56 } else { eight_digits(high) };
        let all = u128::from(low) << 64 | u128::from(high);
        let leading = (all.trailing_zeros() / 8).min(15 - places);
        let sign = usize::from(self.digits < 0);
        room[0] = b'-';
        put(room, sign, (all >> (8 * leading) | ZEROS).to_le_bytes());
        let point = sign + (16 - places - leading) as usize;
        if places == 0 {
            return point;
        }
        let fraction = low >> (64 - 8 * places);
        room[point] = b'.';
        put(room, point + 1, (fraction | ZEROS as u64).to_le_bytes());
        point + 9 - (fraction | 1).leading_zeros() as usize / 8
    }
}

#[inline(always)]
pub fn put<const N: usize>(room: &mut [u8], at: usize, bytes: [u8; N]) {
    *room[at..].first_chunk_mut().expect("there is room") = bytes;
}

/// Adds the first so many bytes of a room as `fill` says. Copies of a fixed size into that are an
/// instruction or two each, where one of any size is a call.
#[inline(always)]
pub fn push_filled<const N: usize>(out: &mut Vec<u8>, fill: impl FnOnce(&mut [u8; N]) -> usize) {
    let start = out.len();
    if out.capacity() - start < N {
        out.reserve(N);
    }
    // SAFETY: N bytes are reserved after `start`. They are initialized before they are lent, and
    // the length grows by no more than them.
    unsafe {
        let room = out.as_mut_ptr().add(start).cast::<[u8; N]>();
        room.write([0; N]);
        let count = fill(&mut *room).min(N);
        out.set_len(start + count);
    }
}

/// A digit in each byte, the first in the lowest. Each step divides all its lanes at once.
#[inline(always)]
fn eight_digits(number: u64) -> u64 {
    let fours = (number / 10_000) | (number % 10_000) << 32;
    let hundreds = (fours * 10_486) >> 20 & 0x7F_0000_007F;
    let twos = hundreds | (fours - 100 * hundreds) << 16;
    let tens = (twos * 103) >> 10 & 0x000F_000F_000F_000F;
    tens | (twos - 10 * tens) << 8
}

#[inline]
pub fn write_integer(out: &mut Vec<u8>, number: i128) {
    if number.unsigned_abs() < SHORTEST_BELOW.into() {
        push_filled(out, |room| Decimal { digits: number as i64, places: 0 }.fill(room));
    } else {
        out.extend(itoa::Buffer::new().format(number).as_bytes());
    }
}

/// The shortest digits that give the same float back.
pub fn write_float(out: &mut Vec<u8>, number: f64, notation: Notation) {
    let (mut buffer, is_json) = (zmij::Buffer::new(), notation == Notation::Json);
    let text = match buffer.format(number) {
        _ if is_json && !number.is_finite() => "null",
        "NaN" => "nan",
        text => text,
    };
    if (1e-4..1e16).contains(&number.abs()) {
        out.extend(text.as_bytes());
    } else if let Some((digits, exponent)) = text.split_once('e') {
        let exponent: i32 = exponent.parse().expect("an exponent is a number");
        let text = if is_json {
            format!("{digits}e{exponent}")
        } else {
            format!("{digits}e{exponent:+03}")
        };
        out.extend(text.as_bytes());
    } else if let Some((sign, digits)) = text.split_once("0.0000").filter(|_| !is_json) {
        let (first, rest) = digits.split_at(1);
        let point = if rest.is_empty() { "" } else { "." };
        out.extend(format!("{sign}{first}{point}{rest}e-05").as_bytes());
    } else {
        out.extend(text.as_bytes());
    }
}

/// Writes times as `2026-01-05T10:00:00.250113Z`. It keeps the text of the last second.
#[derive(Default)]
pub struct Stamps {
    second: Option<i64>,
    text: String,
}

impl Stamps {
    pub fn write(&mut self, out: &mut Vec<u8>, micros: i64) {
        let second = micros.div_euclid(1_000_000);
        if self.second.replace(second) != Some(second) {
            let (year, month, day) = date(second.div_euclid(86_400));
            let time = second.rem_euclid(86_400);
            let (hour, minute, second) = (time / 3600, time / 60 % 60, time % 60);
            self.text = format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.");
        }
        out.extend(self.text.as_bytes());
        let digits = eight_digits(micros.rem_euclid(1_000_000) as u64) | ZEROS as u64;
        out.extend(&digits.to_le_bytes()[2..]);
        out.push(b'Z');
    }
}

/// The year, month and day, so many days after 1 January 1970.
fn date(days: i64) -> (i64, i64, i64) {
    // Years that begin in March end with their leap day, and repeat every 146,097 days.
    let since_march_of_0 = days + 719_468;
    let (cycle, day) = (since_march_of_0.div_euclid(146_097), since_march_of_0.rem_euclid(146_097));
    let year = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
    let day = day - (365 * year + year / 4 - year / 100);
    let month = (5 * day + 2) / 153;
    let day = day - (153 * month + 2) / 5 + 1;
    (400 * cycle + year + i64::from(month >= 10), (month + 2) % 12 + 1, day)
}
