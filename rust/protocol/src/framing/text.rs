//! Modbus ASCII, NuDAM and PC-Link: a frame runs from its last start character to its line end.

use super::{Cut, Found, Framing, Hush};
use crate::checks::{from_hex, sum, to_hex};
use crate::{Fault, Request, nudam, pclink};

/// Modbus ASCII's longest frame, which is longer than any of the others'.
const MAX_FRAME: usize = 513;

pub(super) fn cut(
    framing: Framing,
    bytes: &[u8],
    request: Option<&Request>,
    hush: Hush,
    body: &mut Vec<u8>,
) -> Cut {
    let (starts, end) = match framing {
        Framing::Nudam => (nudam::REPLY_STARTS, b'\r'),
        Framing::Pclink => (&[pclink::STX][..], b'\n'),
        _ => (&b":"[..], b'\n'),
    };
    let is_ours = |frame: &[u8]| {
        request.is_some_and(|request| match framing {
            Framing::Nudam => true,
            Framing::Pclink => frame[1..].starts_with(&pclink::address(request.unit)),
            _ => frame.get(1..3).is_some_and(|at| at.eq_ignore_ascii_case(&to_hex(request.unit))),
        })
    };
    let mut start = None;
    for (at, byte) in bytes.iter().enumerate() {
        if starts.contains(byte) {
            start = Some(at);
        } else if *byte == end
            && let Some(junk) = start.take()
        {
            let (frame, size) = (&bytes[junk..at], at + 1 - junk);
            match open(framing, frame, body) {
                Ok(unit) => return Cut { junk, found: Found::Frame { size, id: 0, unit } },
                Err(fault) if is_ours(frame) => {
                    return Cut { junk, found: Found::Damaged { size, id: 0, fault } };
                }
                Err(_) => body.clear(),
            }
        }
    }
    match start.map(|junk| (junk, bytes.len() - junk)) {
        Some((junk, size)) if hush != Hush::Final && size < MAX_FRAME => {
            Cut { junk, found: Found::More { begun: true } }
        }
        Some((junk, size)) if is_ours(&bytes[junk..]) => {
            Cut { junk, found: Found::Damaged { size, id: 0, fault: Fault::BadReply } }
        }
        _ => Cut { junk: bytes.len(), found: Found::More { begun: false } },
    }
}

/// Puts the body of `frame`, which lacks its last character, in `body`, and gives its unit.
fn open(framing: Framing, frame: &[u8], body: &mut Vec<u8>) -> Result<u8, Fault> {
    let text = match framing {
        Framing::Nudam => frame,
        _ => frame[1..].strip_suffix(b"\r").ok_or(Fault::BadReply)?,
    };
    if framing != Framing::Ascii {
        body.extend_from_slice(text);
        return Ok(0);
    }
    if text.len() < 6 || text.len() % 2 == 1 || frame.len() >= MAX_FRAME {
        return Err(Fault::BadReply);
    }
    for digits in text.chunks(2) {
        body.push(from_hex(digits).ok_or(Fault::Checksum)? as u8);
    }
    if sum(body) != 0 {
        return Err(Fault::Checksum);
    }
    body.pop();
    Ok(body.remove(0))
}
