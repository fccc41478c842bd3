//! The packed forms that Redis used before listpacks. Each reader gives `None` for malformed bytes.

use crate::store::Element;

const END: u8 = 0xFF;
/// This byte announces a length of four bytes.
const LONG: u8 = 0xFE;

/// Total bytes (4), offset of the last entry (4), count (2); then each entry behind the size of the one before.
pub fn ziplist(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes;
    let total = u32::from_le_bytes(take(&mut rest)?);
    let last_offset = u32::from_le_bytes(take(&mut rest)?);
    let count = u16::from_le_bytes(take(&mut rest)?);
    let (mut elements, mut previous_size) = (Vec::new(), 0);
    while rest != [END] {
        let before = rest.len();
        if short_length(&mut rest)? != previous_size {
            return None;
        }
        elements.push(ziplist_value(&mut rest)?);
        previous_size = before - rest.len();
    }
    let is_consistent = total as usize == bytes.len()
        && last_offset as usize + previous_size + 1 == bytes.len()
        && (count == u16::MAX || usize::from(count) == elements.len());
    is_consistent.then_some(elements)
}

fn ziplist_value<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [tag] = take(rest)?;
    let integer = |value: i64| Some(Element::Integer(value));
    let len = match tag {
        0x00..0x40 => usize::from(tag),
        0x40..0x80 => usize::from(tag & 0x3F) << 8 | usize::from(*rest.split_off_first()?),
        0x80..0xC0 => u32::from_be_bytes(take(rest)?) as usize,
        0xC0 => return integer(i16::from_le_bytes(take(rest)?).into()),
        0xD0 => return integer(i32::from_le_bytes(take(rest)?).into()),
        0xE0 => return integer(i64::from_le_bytes(take(rest)?)),
        0xF0 => {
            return take(rest).and_then(|[a, b, c]| integer((i32::from_le_bytes([0, a, b, c]) >> 8).into()));
        }
        0xF1..=0xFD => return integer((tag - 0xF1).into()),
        0xFE => return integer(i8::from_le_bytes(take(rest)?).into()),
        _ => return None,
    };
    rest.split_off(..len).map(Element::Bytes)
}

/// A count (1); then for each pair the field's length, the field, the value's length, a count of unused bytes
/// (1), the value and those bytes. Gives fields and values in turn.
pub fn zipmap(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let [count] = take(&mut rest)?;
    let mut elements = Vec::new();
    while rest != [END] {
        let field_len = short_length(&mut rest)?;
        elements.push(Element::Bytes(rest.split_off(..field_len)?));
        let value_len = short_length(&mut rest)?;
        let [unused] = take(&mut rest)?;
        elements.push(Element::Bytes(rest.split_off(..value_len)?));
        rest.split_off(..usize::from(unused))?;
    }
    (count >= LONG || usize::from(count) * 2 == elements.len()).then_some(elements)
}

fn short_length(rest: &mut &[u8]) -> Option<usize> {
    match take(rest)? {
        [END] => None,
        [LONG] => Some(u32::from_le_bytes(take(rest)?) as usize),
        [len] => Some(len.into()),
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}
