//! Checksums, and the hex digits that the text protocols write them in.

use crc::{CRC_16_MODBUS, Crc, Table};

static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_MODBUS);

/// Modbus RTU's check, sent low byte first.
pub fn crc16(bytes: &[u8]) -> u16 {
    CRC.checksum(bytes)
}

/// NuDAM's and PC-Link's check.
pub fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

/// Modbus ASCII's check.
pub fn lrc(bytes: &[u8]) -> u8 {
    sum(bytes).wrapping_neg()
}

pub(crate) fn to_hex(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 15].map(|digit| b"0123456789ABCDEF"[usize::from(digit)])
}

/// The value of up to four hex digits.
pub(crate) fn from_hex(digits: &[u8]) -> Option<u16> {
    digits
        .iter()
        .try_fold(0, |value, &digit| Some(value << 4 | char::from(digit).to_digit(16)? as u16))
}

/// `text` without its last two characters, if they are the sum of the rest.
pub(crate) fn strip_sum(text: &[u8]) -> Option<&[u8]> {
    let (body, check) = text.split_last_chunk::<2>()?;
    (from_hex(check)? == u16::from(sum(body))).then_some(body)
}
