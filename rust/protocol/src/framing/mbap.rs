//! Modbus TCP. There is no checksum, so a header is believed only where the PDU agrees with it.

use super::{Awaited, Cut, Found, Hush};
use crate::Fault;
use crate::modbus::{self, Length, MAX_PDU, word};
use crate::request::Reply;

const HEADER: usize = 7;

pub(super) fn cut(bytes: &[u8], awaited: &impl Awaited, hush: Hush, body: &mut Vec<u8>) -> Cut {
    for at in 0..bytes.len() {
        let rest = &bytes[at..];
        let found = |found| Cut { junk: at, found };
        if rest.iter().skip(2).take(2).any(|&protocol| protocol != 0) {
            continue;
        }
        if rest.len() < HEADER {
            if hush == Hush::Final {
                break;
            }
            let begun = rest.len() < 2 || awaited.request(word(rest, 0)).is_some();
            return found(Found::More { begun });
        }
        let (id, unit, size) = (word(rest, 0), rest[6], 6 + usize::from(word(rest, 4)));
        let pdu = &rest[HEADER..size.clamp(HEADER, rest.len())];
        let ours = awaited.request(id);
        let length = match ours.map(|request| (&request.reply, &request.body)) {
            Some((Reply::Modbus(shape), asked)) => shape.length(asked, pdu),
            _ => modbus::length(pdu),
        };
        let whole = size <= rest.len();
        let sound = (HEADER + 1..=HEADER + MAX_PDU).contains(&size)
            && match length {
                Length::Known(length) => HEADER + length == size,
                Length::NeedMore => !whole,
                Length::Unknown => ours.is_some_and(|request| request.may_begin(unit, pdu)),
            }
            && (whole || hush != Hush::Final)
            && !is_overrun(rest, size, awaited);
        if sound && whole {
            body.extend_from_slice(pdu);
            return found(Found::Frame { size, id, unit });
        } else if sound {
            return found(Found::More { begun: ours.is_some() });
        } else if ours.is_some_and(|request| request.unit == unit) {
            return found(Found::Damaged { size: 1, id, fault: Fault::BadReply });
        }
    }
    Cut { junk: bytes.len(), found: Found::More { begun: false } }
}

/// Whether another expected frame begins inside this one, which must then have been cut short.
fn is_overrun(bytes: &[u8], size: usize, awaited: &impl Awaited) -> bool {
    let inside = &bytes[HEADER..bytes.len().min(size + HEADER + 1)];
    // Most replies have no three zeros in a row. This test has no branch, so it is vectorised.
    let triples = inside.iter().zip(inside.iter().skip(1)).zip(inside.iter().skip(2));
    triples.fold(false, |any, ((a, b), c)| any | (a | b | c == 0))
        && inside.windows(HEADER + 2).any(|inner| match *inner {
            [_, _, 0, 0, 0, length @ 3..=255, unit, ref pdu @ ..] => {
                let id = word(inner, 0);
                modbus::length(pdu) == Length::Known(usize::from(length) - 1)
                    && (awaited.request(id).is_some_and(|request| request.may_begin(unit, pdu))
                        || awaited.is_owed(id, unit, pdu))
            }
            _ => false,
        })
}
