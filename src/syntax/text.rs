//! Users' bytes as text, and back.

use std::fmt::Write;

use super::Refusal;

/// One word of a config string: bare where that is safe, otherwise in double quotes.
pub fn quoted(bytes: &[u8]) -> String {
    let bare = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\;".contains(byte);
    if !bytes.is_empty() && bytes.iter().all(bare) {
        return bytes.iter().map(|&byte| char::from(byte)).collect();
    }
    let mut text = String::from('"');
    for &byte in bytes {
        match byte {
            b'"' | b'\\' => text.extend(['\\', char::from(byte)]),
            b' '..=b'~' => text.push(char::from(byte)),
            _ => write!(text, "\\x{byte:02x}").unwrap_or(()),
        }
    }
    text + "\""
}

/// For an error or a log line: escaped, and cut short.
pub fn shown(bytes: &[u8]) -> String {
    let head = &bytes[..bytes.len().min(64)];
    format!("'{}{}'", head.escape_ascii(), if head.len() < bytes.len() { "..." } else { "" })
}

/// For an INFO field, where no punctuation is safe.
pub fn percent_encoded(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, &byte| {
        if byte.is_ascii_alphanumeric() || b"_-.".contains(&byte) {
            text.push(char::from(byte));
        } else {
            write!(text, "%{byte:02X}").unwrap_or(());
        }
        text
    })
}

/// Splits a config string into entries at `;`, and each entry into words at white space.
/// Double quotes allow `\xHH`, `\n`, `\r`, `\t`, `\"` and `\\`; single quotes allow only `\'`.
pub fn split_entries(text: &[u8], most_words: usize) -> Result<Vec<Vec<Vec<u8>>>, Refusal> {
    let (mut entries, mut words, mut count) = (Vec::new(), Vec::new(), 0);
    let ends_word = |byte: &u8| byte.is_ascii_whitespace() || *byte == b';';
    let mut unread = text.trim_ascii_start();
    while let [first, after @ ..] = unread {
        if *first == b';' {
            entries.extend((!words.is_empty()).then(|| std::mem::take(&mut words)));
            unread = after.trim_ascii_start();
            continue;
        }
        let (word, rest) = if matches!(first, b'"' | b'\'') {
            unquote(*first, after)?
        } else {
            let (word, rest) =
                unread.split_at(unread.iter().position(ends_word).unwrap_or(unread.len()));
            (word.to_vec(), rest)
        };
        if !rest.first().is_none_or(ends_word) {
            return Err(format!("a closing quote must end the word, but {} follows", shown(rest)));
        }
        count += 1;
        if count > most_words {
            return Err(format!("the list is longer than the limit of {most_words} words"));
        }
        words.push(word);
        unread = rest.trim_ascii_start();
    }
    entries.extend((!words.is_empty()).then_some(words));
    Ok(entries)
}

fn unquote(quote: u8, body: &[u8]) -> Result<(Vec<u8>, &[u8]), Refusal> {
    let (mut word, mut unread) = (Vec::new(), body);
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    loop {
        let byte;
        (byte, unread) = match (quote, unread) {
            (_, []) => return Err(format!("the quote before {} is never closed", shown(body))),
            (_, [end, rest @ ..]) if *end == quote => return Ok((word, rest)),
            (b'"', [b'\\', b'x', rest @ ..]) => {
                match (rest.first().and_then(digit), rest.get(1).and_then(digit)) {
                    (Some(high), Some(low)) => (high << 4 | low, &rest[2..]),
                    _ => return Err("\\x must be followed by two hex digits".into()),
                }
            }
            (b'"', [b'\\', b'n', rest @ ..]) => (b'\n', rest),
            (b'"', [b'\\', b'r', rest @ ..]) => (b'\r', rest),
            (b'"', [b'\\', b't', rest @ ..]) => (b'\t', rest),
            (b'"', [b'\\', b'\\', rest @ ..]) => (b'\\', rest),
            (_, [b'\\', escaped, rest @ ..]) if *escaped == quote => (quote, rest),
            // Any other backslash stays, since it means something to the glob.
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
    }
}
