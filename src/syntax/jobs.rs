//! The arguments of APPROX.EVICT, APPROX.CUTOFF and APPROX.SIZE.

use super::Refusal;
use super::amounts::MAX_INTEGER;
use super::args::Args;
use crate::evict::{EvictRequest, Goal, Method};
use crate::scope::Scope;
use crate::sketch::{AgeProfile, Weight};

const DEFAULT_SAMPLES: u64 = 10_000;
pub(super) const MAX_SAMPLES: u64 = 10_000_000;
pub(super) const MAX_RATE: u64 = 1_000_000_000;
const LISTED_VICTIMS: usize = 1000;
const MAX_SKETCHES: u64 = 1024;
const MAX_SKETCH_BYTES: usize = 32 << 20;

/// Keeps the one goal that a command may have.
pub(super) fn set_goal<T>(slot: &mut Option<T>, goal: T, choices: &str) -> Result<(), Refusal> {
    slot.replace(goal).map_or(Ok(()), |_| Err(format!("give only one of {choices}")))
}

pub fn parse_evict(words: &[&[u8]], selected_db: u32) -> Result<EvictRequest, Refusal> {
    const GOALS: &str = "BYTES, KEYS, TARGET, FRACTION or IDLE";
    const OPTIONS: &[&str] = &[
        "BYTES", "KEYS", "TARGET", "FRACTION", "IDLE", "POLICY", "METHOD", "MINIDLE", "SAMPLES",
        "RATE", "DRYRUN", "WITHKEYS",
    ];
    const METHODS: &[(&str, Method)] =
        &[("auto", Method::Auto), ("pool", Method::Pool), ("cutoff", Method::Cutoff)];
    let mut args = Args::new(words, OPTIONS, selected_db);
    let (mut request, mut goal) = (EvictRequest::new(Goal::Keys(0)), None);
    while let Some(option) = args.next_option()? {
        match option {
            "BYTES" => set_goal(&mut goal, Goal::Bytes(args.bytes()?), GOALS)?,
            "KEYS" => set_goal(&mut goal, Goal::Keys(args.integer(0..=MAX_INTEGER)?), GOALS)?,
            "TARGET" => set_goal(&mut goal, Goal::Target(args.bytes()?), GOALS)?,
            "FRACTION" => {
                request.fraction = Some(args.number(0.0..=1.0)?);
                set_goal(&mut goal, Goal::Target(0), GOALS)?;
            }
            "IDLE" => set_goal(&mut goal, Goal::Idle(args.milliseconds()?), GOALS)?,
            "POLICY" => request.policy = args.policy()?,
            "METHOD" => request.method = args.keyword(METHODS)?,
            "MINIDLE" => request.min_idle_ms = args.milliseconds()?,
            "SAMPLES" => request.samples = Some(args.integer(1..=MAX_SAMPLES)?),
            "RATE" => request.rate_limit = args.integer(1..=MAX_RATE)?,
            "DRYRUN" => request.dry_run = true,
            _ => request.listed_victims = LISTED_VICTIMS,
        }
    }
    request.goal = goal.ok_or_else(|| format!("give one of {GOALS}"))?;
    request.scope = args.scope;
    Ok(request)
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Amount {
    Bytes(u64),
    Target(u64),
    Fraction(f64),
}

impl Amount {
    /// How much that is of a scope that holds `total`.
    pub fn of(self, total: f64) -> f64 {
        match self {
            Self::Bytes(amount) => total.min(amount as f64),
            Self::Target(left) => (total - left as f64).max(0.0),
            Self::Fraction(fraction) => total * fraction,
        }
    }
}

#[derive(Debug, Clone)]
pub struct CutoffRequest {
    pub amount: Amount,
    pub scope: Scope,
    pub accuracy: f64,
    pub weight: Weight,
    pub samples: Option<u64>,
    pub with_sketch: bool,
    /// The merge of the given sketches, to answer from in place of the keyspace.
    pub merged: Option<AgeProfile>,
}

pub fn parse_cutoff(words: &[&[u8]], selected_db: u32) -> Result<CutoffRequest, Refusal> {
    const GOALS: &str = "BYTES, TARGET or FRACTION";
    const OPTIONS: &[&str] =
        &["BYTES", "TARGET", "FRACTION", "ACCURACY", "WEIGHT", "SAMPLES", "WITHSKETCH", "SKETCHES"];
    let mut args = Args::new(words, OPTIONS, selected_db);
    let (mut amount, mut accuracy, mut weight) = (None, 0.01, Weight::Bytes);
    let (mut samples, mut with_sketch, mut merged) = (Some(DEFAULT_SAMPLES), false, None);
    while let Some(option) = args.next_option()? {
        match option {
            "BYTES" => set_goal(&mut amount, Amount::Bytes(args.bytes()?), GOALS)?,
            "TARGET" => set_goal(&mut amount, Amount::Target(args.bytes()?), GOALS)?,
            "FRACTION" => set_goal(&mut amount, Amount::Fraction(args.number(0.0..=1.0)?), GOALS)?,
            "ACCURACY" => accuracy = args.number(0.001..=0.5)?,
            "WEIGHT" => {
                weight = args.keyword(&[("bytes", Weight::Bytes), ("keys", Weight::Keys)])?
            }
            "SAMPLES" => samples = args.integer_or_all(1..=MAX_SAMPLES)?,
            "WITHSKETCH" => with_sketch = true,
            _ => merged = merge_sketches(&mut args)?,
        }
    }
    let amount = amount.ok_or_else(|| format!("give one of {GOALS}"))?;
    Ok(CutoffRequest { amount, scope: args.scope, accuracy, weight, samples, with_sketch, merged })
}

fn merge_sketches(args: &mut Args<'_>) -> Result<Option<AgeProfile>, Refusal> {
    let count = args.integer(1..=MAX_SKETCHES)?;
    let accepts = format!("{count} sketches after its count");
    let blobs = (0..count).map(|_| args.word(&accepts)).collect::<Result<Vec<_>, _>>()?;
    if blobs.iter().map(|blob| blob.len()).sum::<usize>() > MAX_SKETCH_BYTES {
        return Err(format!("SKETCHES accepts at most {MAX_SKETCH_BYTES} bytes in all"));
    }
    let mut merged: Option<AgeProfile> = None;
    for (number, blob) in (1..).zip(blobs) {
        let added = AgeProfile::from_bytes(blob).and_then(|profile| match &mut merged {
            Some(merged) => merged.merge(&profile),
            None => {
                merged = Some(profile);
                Ok(())
            }
        });
        added.map_err(|error| format!("SKETCHES, number {number}: {error}"))?;
    }
    Ok(merged)
}

#[derive(Debug, Clone)]
pub struct SizeRequest {
    pub scope: Scope,
    pub samples: Option<u64>,
    pub delimiter: Option<Vec<u8>>,
    pub depth: usize,
}

pub fn parse_size(words: &[&[u8]], selected_db: u32) -> Result<SizeRequest, Refusal> {
    let mut args = Args::new(words, &["SAMPLES", "GROUPBY", "DEPTH"], selected_db);
    let (mut samples, mut delimiter, mut depth) = (Some(DEFAULT_SAMPLES), None, None);
    while let Some(option) = args.next_option()? {
        match option {
            "SAMPLES" => samples = args.integer_or_all(1..=MAX_SAMPLES)?,
            "DEPTH" => depth = Some(args.depth()?),
            _ => delimiter = Some(args.delimiter()?.to_vec()),
        }
    }
    if depth.is_some() && delimiter.is_none() {
        return Err("DEPTH needs GROUPBY".into());
    }
    Ok(SizeRequest { scope: args.scope, samples, delimiter, depth: depth.unwrap_or(1) })
}
