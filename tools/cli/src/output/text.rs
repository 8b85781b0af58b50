//! Figures and users' bytes, for people to read and to paste.

use std::fmt::Write;

/// Text stays as it is, but for what could steer a terminal or hide other text.
pub fn readable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '"' | '\'' | '\\' => text.push(c),
                _ => text.extend(c.escape_debug()),
            }
        }
        chunk.invalid().iter().for_each(|byte| write!(text, "\\x{byte:02x}").unwrap_or(()));
    }
    text
}

pub fn shell_word(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "%+,-./:=@_".contains(c);
    match !word.is_empty() && word.chars().all(is_plain) {
        true => word.into(),
        false => shlex::try_quote(word).unwrap_or_default().into_owned(),
    }
}

/// In the units of redis.conf, where `1mb` is 1024 times 1024 bytes.
pub fn bytes(bytes: f64) -> String {
    let power = (bytes.max(1.0).log2() / 10.0).min(4.0) as usize;
    let scaled = bytes.abs() / 1024f64.powi(power as i32);
    format!(
        "{scaled:.*} {}",
        usize::from(power > 0 && scaled < 100.0),
        ["B", "KB", "MB", "GB", "TB"][power]
    )
}

pub fn count(count: f64) -> String {
    // An empty sum is -0.
    let digits = format!("{:.0}", count.abs());
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub fn keys(keys: f64) -> String {
    format!("{} key{}", count(keys), if keys.round() == 1.0 { "" } else { "s" })
}

pub fn percent(share: f64) -> String {
    format!("{:.*}%", if share < 0.01 && share > 0.0 { 2 } else { 1 }, share * 100.0)
}

pub fn duration(ms: f64) -> String {
    let units = [(86_400_000.0, "d"), (3_600_000.0, "h"), (60_000.0, "min"), (1000.0, "s")];
    let (scale, unit) = units.into_iter().find(|(scale, _)| ms >= *scale).unwrap_or((1.0, "ms"));
    format!("{:.1} {unit}", ms / scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_rounded_for_reading() {
        assert_eq!([0.0, 1536.0, 5e8].map(bytes), ["0 B", "1.5 KB", "477 MB"]);
        assert_eq!([12.4, 1_234_567.0].map(count), ["12", "1,234,567"]);
        assert_eq!([0.42, 5_400_000.0].map(duration), ["0.4 ms", "1.5 h"]);
    }

    #[test]
    fn names_cannot_steer_a_terminal_or_a_shell() {
        assert_eq!(readable("é\x1b[2J\u{202e}\n'".as_bytes()), r"é\u{1b}[2J\u{202e}\n'");
        assert_eq!(readable(b"a\xff"), r"a\xff");
        assert_eq!(["10%", "$(x) *"].map(shell_word), ["10%", "'$(x) *'"]);
    }
}
