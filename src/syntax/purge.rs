//! The words of `approx-evict evict`.

use super::Refusal;
use super::amounts::{Level, MAX_INTEGER};
use super::args::{Args, refusal};
use super::jobs::{Amount, MAX_RATE, MAX_SAMPLES, set_goal};
use crate::scope::Glob;
use crate::sketch::Weight;

const MAX_PATTERNS: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum PurgeGoal {
    /// The longest idle keys, up to an amount. With `Weight::Keys` the amount counts keys.
    Oldest(Amount, Weight),
    Idle {
        ms: u64,
    },
    /// Until each primary's memory is down to this: bytes, or a share of its `maxmemory`.
    Memory(Level),
}

#[derive(Debug, Clone)]
pub struct Purge {
    pub goal: PurgeGoal,
    /// A key is in scope if it matches any of them, or if there are none.
    pub patterns: Vec<Glob>,
    /// `None` is every database.
    pub db: Option<u32>,
    /// Whether `db` comes from the option DB.
    pub names_db: bool,
    pub volatile: bool,
    /// On each primary. `None` is all.
    pub samples: Option<u64>,
    pub keys_per_second: Option<u64>,
}

fn memory_level(args: &mut Args<'_>) -> Result<Level, Refusal> {
    const ACCEPTS: &str = "a share of maxmemory such as 90%, or bytes such as 3gb";
    let word = args.word(ACCEPTS)?;
    Level::parse(word).ok_or_else(|| refusal("MEMORY", ACCEPTS, word))
}

pub fn parse_purge(words: &[&[u8]], selected_db: u32) -> Result<Purge, Refusal> {
    const GOALS: &str = "BYTES, TARGET, FRACTION, KEYS, IDLE or MEMORY";
    const LEAST_SAMPLES: u64 = 100_000;
    const OPTIONS: &[&str] = &[
        "BYTES",
        "TARGET",
        "FRACTION",
        "KEYS",
        "IDLE",
        "MEMORY",
        "SAMPLES",
        "RATE",
        "ACCURACY",
        "WEIGHT",
        "WITHSKETCH",
    ];
    let mut args = Args::new(words, OPTIONS, selected_db);
    args.patterns = Some(Vec::new());
    let mut goal = None;
    let mut samples = Some(LEAST_SAMPLES);
    let mut keys_per_second = None;
    while let Some(option) = args.next_option()? {
        let mut oldest =
            |amount, weight| set_goal(&mut goal, PurgeGoal::Oldest(amount, weight), GOALS);
        match option {
            "BYTES" => oldest(Amount::Bytes(args.bytes()?), Weight::Bytes)?,
            "TARGET" => oldest(Amount::Target(args.bytes()?), Weight::Bytes)?,
            "FRACTION" => oldest(Amount::Fraction(args.number(0.0..=1.0)?), Weight::Bytes)?,
            "KEYS" => oldest(Amount::Bytes(args.integer(0..=MAX_INTEGER)?), Weight::Keys)?,
            "IDLE" => set_goal(&mut goal, PurgeGoal::Idle { ms: args.milliseconds()? }, GOALS)?,
            "MEMORY" => set_goal(&mut goal, PurgeGoal::Memory(memory_level(&mut args)?), GOALS)?,
            "SAMPLES" => {
                samples = args.integer_or_all(1..=MAX_SAMPLES)?.map(|keys| keys.max(LEAST_SAMPLES))
            }
            "RATE" => keys_per_second = Some(args.integer(1..=MAX_RATE)?),
            // These three of APPROX.CUTOFF's options have no effect, but released scripts may give them.
            "ACCURACY" => _ = args.number(0.001..=0.5)?,
            "WEIGHT" => args.keyword(&[("bytes", ())])?,
            _ => {}
        }
    }
    let goal = goal.ok_or_else(|| format!("give one of {GOALS}"))?;
    let names_db = args.has_seen("DB");
    let (patterns, scope) = (args.patterns.unwrap_or_default(), args.scope);
    if patterns.len() > MAX_PATTERNS {
        return Err(format!("MATCH can be given at most {MAX_PATTERNS} times"));
    }
    let (db, volatile) = (scope.space, scope.volatile);
    Ok(Purge { goal, patterns, db, names_db, volatile, samples, keys_per_second })
}
