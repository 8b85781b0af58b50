//! The arguments of `loadmodule`. They become the configs' defaults, so config lines overrule them.
//!
//! CONFIG REWRITE writes these arguments back without their quotes. So a list is also taken as
//! loose words, and is not parsed until it is known that no config line replaces it.

use super::{NUMBERS, Numbers, Refusal, Settings, TEXTS, shown};

const LISTS: [&str; 3] = ["budgets", "protect", "costs"];
const INJECT_PANIC: &str = "inject-panic";

#[derive(Debug)]
pub struct Defaults<'a> {
    /// In the order of `TEXTS`.
    pub texts: [Vec<u8>; TEXTS.len()],
    pub numbers: Numbers,
    pub injected_panic: Option<&'a [u8]>,
}

impl Defaults<'_> {
    /// A list that does not parse is left empty.
    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        TEXTS.iter().zip(&self.texts).for_each(|(name, text)| _ = settings.set(name, text));
        settings.numbers = self.numbers;
        settings
    }
}

fn setting_named(word: &[u8]) -> Option<&'static str> {
    let word = word.strip_prefix(b"--").unwrap_or(word);
    let word = word.strip_prefix(b"approx.").unwrap_or(word);
    let mut names =
        TEXTS.into_iter().chain(NUMBERS.map(|number| number.name)).chain([INJECT_PANIC]);
    names.find(|name| word.eq_ignore_ascii_case(name.as_bytes()))
}

pub fn parse_load_arguments<'a>(words: &[&'a [u8]]) -> Result<Defaults<'a>, Refusal> {
    let (mut settings, mut lists, mut injected_panic) = (Settings::default(), Vec::new(), None);
    let mut unread = words;
    while let [word, values @ ..] = unread {
        let name =
            setting_named(word).ok_or_else(|| format!("there is no setting {}", shown(word)))?;
        let [value, more @ ..] = values else {
            return Err(format!("the load argument {name} has no value"));
        };
        unread = more;
        if name == INJECT_PANIC {
            injected_panic = Some(*value);
        } else if !LISTS.contains(&name) {
            settings.set(name, value)?;
        } else {
            let in_list = |pair: &&[&[u8]]| {
                let is_pattern = [&b"MATCH"[..], b"EXCEPT"]
                    .iter()
                    .any(|word| pair[0].eq_ignore_ascii_case(word));
                setting_named(pair[1]).is_none()
                    || name == "budgets" && (is_pattern || pair[1] == b"POLICY")
            };
            let loose = if value.contains(&b' ') {
                0
            } else {
                values.windows(2).take_while(in_list).count()
            };
            lists.push((name, values[..=loose].join(&b' ')));
            unread = &more[loose..];
        }
    }
    if lists.iter().any(|(_, text)| text.contains(&0)) {
        return Err("a load argument cannot hold a zero byte; write it as \\x00 in quotes".into());
    }
    let texts = TEXTS.map(|name| {
        let list = lists.iter().rfind(|list| list.0 == name);
        let mut text = list.map_or_else(|| settings.text(name).into_bytes(), |list| list.1.clone());
        // No value reads back with a space at its end, so CONFIG REWRITE will write a line for
        // each, and whatever it does to the arguments will not matter.
        text.extend((!lists.is_empty()).then_some(b' '));
        text
    });
    Ok(Defaults { texts, numbers: settings.numbers, injected_panic })
}
