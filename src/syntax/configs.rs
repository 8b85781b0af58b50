//! The `approx.*` configs that are text, one row for each, and any config's value to and from text.

use super::amounts::{Level, fractional_ms, typed_ms};
use super::args::{A_TIME, MAX_EXCEPTIONS, integer_in, keyword, pattern, policy_named, refusal};
use super::numbers::NUMBERS;
use super::settings::{MAX_PROTECTED, MAX_TEXT_LEN, Settings, Tracking, too_many_budgets};
use super::{Budget, Refusal, parse_budget, quoted, shown, split_entries};
use crate::evict::Budgets;
use crate::policy::Objective;
use crate::scope::Glob;

const MAX_COSTS: usize = 1024;
const COSTS_MS: std::ops::RangeInclusive<f64> = 0.0..=1e6;
const WORDS_PER_BUDGET: usize = 17 + 2 * MAX_EXCEPTIONS;

const YES_NO: &[(&str, bool)] = &[("yes", true), ("no", false)];
const OBJECTIVES: &[(&str, Objective)] =
    &[("misses", Objective::Misses), ("bytes", Objective::Bytes), ("time", Objective::Time)];
const TRACKING: &[(&str, Tracking)] =
    &[("auto", Tracking::Auto), ("yes", Tracking::Yes), ("no", Tracking::No)];

struct Text {
    name: &'static str,
    /// In a form that `set` reads back to the same value.
    get: fn(&Settings) -> String,
    /// It is given the config's full name, for a refusal.
    set: fn(&mut Settings, &str, &[u8]) -> Result<(), Refusal>,
}

const ROWS: [Text; 14] = [
    Text {
        name: "maxmemory",
        get: |all| all.maxmemory.to_string(),
        set: |all, option, text| level(option, text).map(|value| all.maxmemory = value),
    },
    Text {
        name: "policy",
        get: |all| all.policy.name().into(),
        set: |all, option, text| policy_named(option, text).map(|value| all.policy = value),
    },
    Text {
        name: "volatile-only",
        get: |all| named(YES_NO, all.volatile_only),
        set: |all, option, text| {
            keyword(option, YES_NO, text).map(|value| all.volatile_only = value)
        },
    },
    Text {
        name: "size-weighted",
        get: |all| named(YES_NO, all.size_weighted),
        set: |all, option, text| {
            keyword(option, YES_NO, text).map(|value| all.size_weighted = value)
        },
    },
    Text {
        name: "budgets",
        get: |all| all.budgets.iter().map(Budget::to_string).collect::<Vec<_>>().join("; "),
        set: |all, _, text| budget_list(text).map(|value| all.budgets = value),
    },
    Text {
        name: "protect",
        get: |all| spaced(all.protect.iter().map(|glob| quoted(glob.as_bytes()))),
        set: |all, option, text| pattern_list(option, text).map(|value| all.protect = value),
    },
    Text {
        name: "tracking",
        get: |all| named(TRACKING, all.tracking),
        set: |all, option, text| keyword(option, TRACKING, text).map(|value| all.tracking = value),
    },
    Text {
        name: "save-history",
        get: |all| named(YES_NO, all.save_history),
        set: |all, option, text| {
            keyword(option, YES_NO, text).map(|value| all.save_history = value)
        },
    },
    Text {
        name: "advisor",
        get: |all| named(YES_NO, all.advisor),
        set: |all, option, text| keyword(option, YES_NO, text).map(|value| all.advisor = value),
    },
    Text {
        name: "objective",
        get: |all| all.objective.name().into(),
        set: |all, option, text| {
            keyword(option, OBJECTIVES, text).map(|value| all.objective = value)
        },
    },
    Text {
        name: "costs",
        get: |all| {
            spaced(all.costs.iter().map(|(glob, ms)| format!("{} {ms}", quoted(glob.as_bytes()))))
        },
        set: |all, option, text| cost_list(option, text).map(|value| all.costs = value),
    },
    Text {
        name: "min-idle",
        get: |all| all.min_idle_ms.to_string(),
        set: |all, option, text| time(option, text).map(|value| all.min_idle_ms = value),
    },
    Text {
        name: "previous-policy",
        get: |all| all.previous_policy.clone(),
        set: |all, option, text| policy_name(option, text).map(|value| all.previous_policy = value),
    },
    Text {
        name: "previous-settings",
        get: |all| all.previous_settings.clone(),
        set: |all, option, text| printable(option, text).map(|value| all.previous_settings = value),
    },
];

/// The rows' names.
pub const TEXTS: [&str; ROWS.len()] = {
    let mut names = [""; ROWS.len()];
    let mut at = 0;
    while at < ROWS.len() {
        names[at] = ROWS[at].name;
        at += 1;
    }
    names
};

impl Settings {
    /// `name` is without `approx.`. A refused value changes nothing.
    pub fn set(&mut self, name: &str, text: &[u8]) -> Result<(), Refusal> {
        let option = &format!("approx.{name}");
        let text = text.trim_ascii();
        if text.len() > MAX_TEXT_LEN {
            return Err(format!("{option} accepts at most {MAX_TEXT_LEN} bytes"));
        }
        if let Some(row) = ROWS.iter().find(|row| row.name == name) {
            return (row.set)(self, option, text);
        }
        let Some(number) = NUMBERS.iter().find(|number| number.name == name) else {
            return Err(format!("there is no setting {}", shown(name.as_bytes())));
        };
        number.set(&mut self.numbers, integer_in(option, number.min..=number.max, text)?);
        Ok(())
    }

    /// The value of one of `TEXTS`.
    pub fn text(&self, name: &str) -> String {
        ROWS.iter().find(|row| row.name == name).map_or(String::new(), |row| (row.get)(self))
    }
}

fn named<T: PartialEq>(choices: &[(&str, T)], value: T) -> String {
    choices.iter().filter(|choice| choice.1 == value).map(|choice| choice.0).collect()
}

fn spaced(words: impl Iterator<Item = String>) -> String {
    words.collect::<Vec<_>>().join(" ")
}

fn time(option: &str, text: &[u8]) -> Result<u64, Refusal> {
    typed_ms(text).ok_or_else(|| refusal(option, A_TIME, text))
}

fn level(option: &str, text: &[u8]) -> Result<Level, Refusal> {
    Level::parse(text)
        .ok_or_else(|| refusal(option, "bytes, such as 1.5gb, or 0% to 100% of maxmemory", text))
}

/// Servers add policies, so any name of their form is taken.
fn policy_name(option: &str, text: &[u8]) -> Result<String, Refusal> {
    let is_name = text.len() <= 32 && text.iter().all(|c| c.is_ascii_alphabetic() || *c == b'-');
    is_name
        .then(|| String::from_utf8_lossy(text).to_lowercase())
        .ok_or_else(|| refusal(option, "a maxmemory-policy, or nothing", text))
}

fn printable(option: &str, text: &[u8]) -> Result<String, Refusal> {
    if !text.iter().all(|byte| (b' '..=b'~').contains(byte)) {
        return Err(refusal(option, "printable ASCII", text));
    }
    Ok(String::from_utf8_lossy(text).into())
}

fn budget_list(text: &[u8]) -> Result<Vec<Budget>, Refusal> {
    let entries = split_entries(text, Budgets::MAX_BUDGETS * WORDS_PER_BUDGET)
        .map_err(|cause| format!("{cause} (at most {} budgets)", Budgets::MAX_BUDGETS))?;
    if entries.len() > Budgets::MAX_BUDGETS {
        return Err(too_many_budgets());
    }
    let mut budgets: Vec<Budget> = Vec::new();
    for words in &entries {
        let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
        let budget = parse_budget(&words, 0)
            .map_err(|cause| format!("budget {}: {cause}", shown(words[0])))?;
        if budgets.iter().any(|other| other.name == budget.name) {
            return Err(format!("budget {} is given twice", shown(words[0])));
        }
        budgets.push(budget);
    }
    Ok(budgets)
}

fn pattern_list(option: &str, text: &[u8]) -> Result<Vec<Glob>, Refusal> {
    let mut globs = Vec::new();
    for word in split_entries(text, MAX_PROTECTED)?.iter().flatten() {
        let glob = pattern(option, word)?;
        if !globs.contains(&glob) {
            globs.push(glob);
        }
    }
    Ok(globs)
}

fn cost_list(option: &str, text: &[u8]) -> Result<Vec<(Glob, f64)>, Refusal> {
    let accepts = "pairs of a pattern and milliseconds from 0 to 1000000";
    let words = split_entries(text, 2 * MAX_COSTS)?.concat();
    let pair = |pair: &[Vec<u8>]| {
        let last = &pair[pair.len() - 1];
        let ms = fractional_ms(last).filter(|ms| pair.len() == 2 && COSTS_MS.contains(ms));
        Ok((pattern(option, &pair[0])?, ms.ok_or_else(|| refusal(option, accepts, last))?))
    };
    words.chunks(2).map(pair).collect()
}
