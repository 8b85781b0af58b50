//! The bytes that a serializer puts before a name: Java's, pickle's, MessagePack's or a protobuf's.
//! They end in the name's length, which can be any byte, a colon or a letter too.

/// Pickle's header is the longest, at 13 bytes.
const MAX_HEADER_LEN: usize = 16;
/// Pickle ends with two bytes that its length leaves out.
const MAX_TRAILER_LEN: u8 = 2;
/// With less text after it, the whole is more likely a binary id.
const MIN_TEXT_LEN: usize = 3;

/// 0 if `rest`, which runs to the end of a key's name, does not start with such a header.
#[inline]
pub(super) fn header_len(rest: &[u8]) -> usize {
    if rest.first().is_none_or(|first| (b' '..=b'~').contains(first)) {
        return 0;
    }
    binary_header_len(rest)
}

fn binary_header_len(rest: &[u8]) -> usize {
    let binary = binary_len(rest);
    if binary == 0 {
        return 0;
    }
    let Some((&next, after)) = rest[binary..].split_first() else { return 0 };
    let is_length = (after.len() as u8).wrapping_sub(next) <= MAX_TRAILER_LEN;
    let len = binary + usize::from(is_length);
    if rest.len() >= len + MIN_TEXT_LEN { len } else { 0 }
}

/// The end of the last byte that is no text, within a header's reach. 0 if it starts with text.
fn binary_len(rest: &[u8]) -> usize {
    let mut len = 0;
    let mut at = 0;
    while at < rest.len().min(MAX_HEADER_LEN) {
        match text_len(&rest[at..]) {
            0 => {
                at += 1;
                len = at;
            }
            _ if at == 0 => return 0,
            // A short name's trailer lies within that reach.
            _ if starts_with_text(&rest[at..]) => break,
            text => at += text,
        }
    }
    len
}

/// The bytes of the printable character at the start, or 0.
fn text_len(bytes: &[u8]) -> usize {
    let chunk = bytes[..bytes.len().min(4)].utf8_chunks().next();
    let first = chunk.and_then(|chunk| chunk.valid().chars().next());
    first.filter(|first| !first.is_control()).map_or(0, char::len_utf8)
}

fn starts_with_text(bytes: &[u8]) -> bool {
    bytes.get(..MIN_TEXT_LEN).is_some_and(|head| head.iter().all(u8::is_ascii_graphic))
}
