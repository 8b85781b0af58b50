//! What a server's config file says about eviction, and what a restart would make of it.

use std::collections::BTreeMap;

use super::{NUMBERS, Settings, TEXTS, bytes_amount, split_entries};

/// No line that matters here has more.
const MAX_WORDS: usize = 4096;

/// `maxmemory`, `maxmemory-policy` and each `approx.*` config, as CONFIG GET gives them.
pub type Values = BTreeMap<String, String>;

pub fn values_of(settings: &Settings, maxmemory: u64, policy: &str) -> Values {
    let texts = TEXTS.map(|name| (name, settings.text(name)));
    let numbers = NUMBERS.map(|number| (number.name, number.get(settings.numbers).to_string()));
    let own =
        texts.into_iter().chain(numbers).map(|(name, value)| (format!("approx.{name}"), value));
    let servers = [("maxmemory", maxmemory.to_string()), ("maxmemory-policy", policy.into())];
    own.chain(servers.map(|(name, value)| (name.into(), value))).collect()
}

/// A line that bears on eviction or on saving.
#[derive(Debug, PartialEq)]
pub enum Line {
    Value(String, String),
    Include(Vec<u8>),
    LoadModule(Vec<u8>),
}

/// A line that the server would refuse is left out.
pub fn parse_config_line(line: &[u8]) -> Option<Line> {
    let name_len = line.trim_ascii_start().iter().position(u8::is_ascii_whitespace)?;
    let (name, rest) = line.trim_ascii_start().split_at(name_len);
    let name = str::from_utf8(name).ok()?.to_ascii_lowercase();
    let words = || split_entries(rest, MAX_WORDS).ok().map(|entries| entries.concat());
    let value = match name.as_str() {
        "include" => return words()?.into_iter().next().map(Line::Include),
        "loadmodule" => return words()?.into_iter().next().map(Line::LoadModule),
        "maxmemory" => bytes_amount(words()?.first()?)?.to_string(),
        "maxmemory-policy" => String::from_utf8(words()?.first()?.to_ascii_lowercase()).ok()?,
        _ => {
            let mut settings = Settings::default();
            settings.set(name.strip_prefix("approx.")?, &words()?.join(&b' ')).ok()?;
            values_of(&settings, 0, "").remove(&name)?
        }
    };
    Some(Line::Value(name, value))
}

/// How a server's values came about when it started.
#[derive(Debug, Default)]
pub struct Origins {
    defaults: Values,
    /// Those that neither the file nor the defaults explain. They overrule the file at each start.
    pub arguments: Values,
}

impl Origins {
    pub fn new(defaults: Values, in_file: &Values, running: &Values) -> Self {
        let mut arguments = running.clone();
        arguments.retain(|name, value| in_file.get(name).or(defaults.get(name)) != Some(value));
        Self { defaults, arguments }
    }

    /// Each name whose value a restart would change, with the value that it would have.
    pub fn changed_by_restart(&self, in_file: &Values, running: &Values) -> Values {
        let changed = running.iter().filter_map(|(name, value)| {
            let sources = [&self.arguments, in_file, &self.defaults];
            let after = sources.into_iter().find_map(|source| source.get(name))?;
            (after != value).then(|| (name.clone(), after.clone()))
        });
        changed.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(text: &str) -> Values {
        let lines = text.lines().filter_map(|line| match parse_config_line(line.as_bytes())? {
            Line::Value(name, value) => Some((name, value)),
            _ => None,
        });
        lines.collect()
    }

    #[test]
    fn lines_read_as_the_server_reads_them() {
        let read =
            values("# maxmemory 1\n MAXMEMORY 1kb\napprox.protect \"a \\\"b c\\\"\"\nport 1");
        assert_eq!(Vec::from_iter(read.values()), ["a \"b c\"", "1024"]);
        assert_eq!(
            parse_config_line(b"loadmodule '/a b' x"),
            Some(Line::LoadModule(b"/a b".into()))
        );
    }

    #[test]
    fn arguments_overrule_the_file_and_the_file_the_defaults() {
        let defaults = values("maxmemory 0\napprox.samples 8\napprox.batch 1");
        let at_start = values("maxmemory 5\napprox.samples 9\napprox.batch 1");
        let origins = Origins::new(defaults, &values("approx.samples 9"), &at_start);
        let now = values("maxmemory 6\napprox.samples 10\napprox.batch 2");
        let lost = origins.changed_by_restart(&values("maxmemory 6\napprox.samples 10"), &now);
        assert_eq!(lost, values("maxmemory 5\napprox.batch 1"));
    }
}
