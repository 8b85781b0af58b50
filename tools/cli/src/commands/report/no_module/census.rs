//! The families of a deployment's keys, from a sample that grows until the large ones are known well.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use approx_evict::advisor::families::{Census, Drawn, Families, Listed, Spread};
use approx_evict::scope::Key;
use approx_evict::sketch::DDSketch;

use crate::commands::frameworks::{MAX_PATTERNS, USUAL_NAMES, recognise};
use crate::commands::keyspace::{
    Abilities, Facts, LfuEvidence, Progress, Reader, Sizes, Walk, databases, on_each, probe,
};
use crate::commands::report::gather::LargeKey;
use crate::connection::node::Node;

/// So many keys are read whole, in about a second.
const FEW_KEYS: f64 = 250_000.0;
/// Of more, a first sample of this size says how large the real one must be.
const PILOT_KEYS: f64 = 15_000.0;
const LEAST_KEYS: f64 = 50_000.0;
/// A family with this share of the memory is wanted to this margin, at 95% confidence.
const LARGE_SHARE: f64 = 0.05;
const WANTED_MARGIN: f64 = 0.035;
/// The next sample is this much larger than seems needed, so that it is seldom followed by another.
const OVERSAMPLING: f64 = 1.2;
/// MEMORY USAGE leaves out some of the allocator's rounding. Beyond this share of `used_memory_dataset`,
/// memory that the sample does not explain is taken to be in a few large keys that it missed.
const UNEXPLAINED_SHARE: f64 = 0.1;
const TIME_LIMIT: Duration = Duration::from_secs(10);
const LARGEST_KEYS: usize = 10;

/// The queues or sessions of one framework.
#[derive(Default)]
pub struct Recognised {
    pub patterns: BTreeSet<Vec<u8>>,
    pub keys: f64,
    pub bytes: f64,
    /// By the server's own policy.
    pub evictable_keys: f64,
}

pub struct Sample {
    pub abilities: Abilities,
    pub families: Vec<Listed>,
    pub largest_keys: Vec<LargeKey>,
    pub recognised: BTreeMap<&'static str, Recognised>,
    /// Bytes by idle time, or keys where there are no sizes.
    pub idle_seconds: DDSketch,
    pub read_keys: f64,
    pub is_whole: bool,
    /// Bytes of the dataset beyond the estimate, if they are many.
    pub unexplained_bytes: Option<f64>,
    pub skipped: Vec<String>,
}

/// What all primaries add to.
struct Tally {
    census: Census,
    largest_keys: Vec<LargeKey>,
    recognised: BTreeMap<&'static str, Recognised>,
    idle_seconds: DDSketch,
    read_keys: f64,
    has_sizes: bool,
}

impl Tally {
    fn note(&mut self, node: &Node, name: &[u8], facts: Facts, weight: f64) {
        let (bytes, idle_seconds) =
            (facts.bytes.unwrap_or(0), facts.age.map(|age| age.max(0) as u64));
        let drawn = Drawn { weight, bytes, is_volatile: facts.has_ttl, idle_seconds };
        self.census.note_drawn(Key { space: node.db, name }, drawn);
        self.read_keys += 1.0;
        let bytes = bytes as f64;
        if let Some(idle) = idle_seconds {
            let amount = if self.has_sizes { bytes * weight } else { weight };
            self.idle_seconds.add_weighted(idle as f64, amount).expect("neither is negative");
        }
        let place = self.largest_keys.partition_point(|key| key.bytes >= bytes);
        if place < LARGEST_KEYS && bytes > 0.0 {
            let (name, address) = (name.into(), node.address.clone());
            self.largest_keys.insert(
                place,
                LargeKey { name, family: Vec::new(), address, db: node.db.into(), bytes },
            );
            self.largest_keys.truncate(LARGEST_KEYS);
        }
        if let Some((kind, patterns)) = recognise(name) {
            let own = self.recognised.entry(kind).or_default();
            own.patterns
                .extend(patterns.into_iter().take(MAX_PATTERNS.saturating_sub(own.patterns.len())));
            own.keys += weight;
            own.bytes += bytes * weight;
            let policy = node.policy();
            let is_safe =
                policy == "noeviction" || policy.starts_with("volatile-") && !facts.has_ttl;
            own.evictable_keys += if is_safe { 0.0 } else { weight };
        }
    }
}

/// A queue is one key among millions, so the usual ones are asked for by name.
fn read_primary(
    node: &mut Node,
    walk: Walk<'_>,
    (reader, lfu): &mut (Reader, LfuEvidence),
    tally: &Mutex<Tally>,
) -> Result<()> {
    let mut note = |node: &mut Node, reader: &mut Reader, names: &[Vec<u8>], weight| {
        let (found, mut tally) =
            (reader.read(node, names)?, tally.lock().expect("no holder panics"));
        for (name, facts) in found {
            facts.age.inspect(|&age| lfu.note(&reader.clock, age));
            tally.note(node, name, facts, weight);
        }
        Ok(true)
    };
    let usual = USUAL_NAMES.map(Vec::from);
    for (db, _) in databases(node)? {
        node.select(db)?;
        note(node, reader, &usual, 1.0)?;
    }
    reader.skipped = Default::default();
    walk.run(node, |node, mut names, weight| {
        names.retain(|name| !usual.contains(name));
        note(node, reader, &names, weight)
    })
}

fn read(nodes: &mut [Node], abilities: &Abilities, walk: Walk<'_>) -> Result<Sample> {
    let tally = Mutex::new(Tally {
        census: Census::new(&Families::new(0)),
        largest_keys: Vec::new(),
        recognised: BTreeMap::new(),
        idle_seconds: Spread::default().idle_seconds,
        read_keys: 0.0,
        has_sizes: abilities.sizes == Sizes::Usage,
    });
    let mut states = Vec::from_iter(
        nodes.iter().map(|node| (Reader::new(node, abilities, true), LfuEvidence::default())),
    );
    walk.begin("Sampling", nodes)?;
    on_each(nodes, &mut states, walk.progress, |node, state| {
        read_primary(node, walk, state, &tally)
    })?;
    if states.iter().any(|(_, lfu)| lfu.shows_lfu()) {
        let why =
            "keys that have not been used since the server ran an LFU policy have false idle times";
        return read(
            nodes,
            &Abilities { why_no_idle_times: Some(why.into()), ..abilities.clone() },
            walk,
        );
    }
    let Tally { census, mut largest_keys, recognised, idle_seconds, read_keys, has_sizes } =
        tally.into_inner().expect("no holder panics");
    let families = census.list(1.0, |_| true);
    for key in &mut largest_keys {
        key.family = Listed::pattern_of(&families, &key.name).unwrap_or(b"*").into();
    }
    let dataset: f64 = nodes.iter().map(|node| node.info.number("used_memory_dataset")).sum();
    let unexplained = dataset - families.iter().map(|own| own.figures.bytes).sum::<f64>();
    let is_whole = walk.share == 1.0;
    Ok(Sample {
        abilities: abilities.clone(),
        unexplained_bytes: (has_sizes && !is_whole && unexplained > dataset * UNEXPLAINED_SHARE)
            .then_some(unexplained),
        skipped: nodes
            .iter()
            .zip(&states)
            .filter_map(|(node, own)| own.0.skipped.describe(node))
            .collect(),
        families,
        largest_keys,
        recognised,
        idle_seconds,
        read_keys,
        is_whole,
    })
}

/// The 95% interval of a family's bytes. A sample that lacks large keys understates its own error, so
/// the upper end allows for one more key of the size-weighted mean.
pub fn interval(family: &Listed) -> (f64, f64) {
    let (bytes, variance) =
        (family.figures.bytes, family.spread.as_ref().map_or(0.0, |own| own.variance));
    let margin = 1.96 * variance.sqrt();
    ((bytes - margin).max(0.0), bytes + margin + variance / bytes.max(1.0))
}

impl Sample {
    pub fn bytes(&self) -> f64 {
        self.families.iter().map(|own| own.figures.bytes).sum()
    }

    /// The share of the keys that would be enough. A variance is in proportion to `1 / share - 1`.
    fn share_needed(&self, share: f64) -> f64 {
        let large = self.families.iter().filter(|own| interval(own).1 > self.bytes() * LARGE_SHARE);
        let margins = large.map(|own| 1.0 - interval(own).0 / own.figures.bytes);
        let excess = (margins.fold(0.0, f64::max) / WANTED_MARGIN).powi(2);
        match self.unexplained_bytes {
            Some(_) => 1.0,
            None if excess == 0.0 => 0.0,
            None => 1.0 / (1.0 + (1.0 / share - 1.0) / excess),
        }
    }

    /// With `wanted_keys`, it reads about that many, however long that takes.
    pub fn of(nodes: &mut [Node], wanted_keys: Option<f64>) -> Result<Self> {
        let (abilities, progress, began) =
            (Abilities::of(nodes)?, &Progress::new()?, Instant::now());
        for node in nodes.iter_mut() {
            if let Some(words) = probe(node, &[b"PTTL"], &[])? {
                bail!("{} refuses PTTL ({words}), which the report needs", node.address);
            }
        }
        let walk = |share: f64| Walk { db: None, share: share.min(1.0), progress };
        let keys = walk(1.0).keys(nodes)?;
        // In a cluster, each sample costs a pass over all names, so there is no pilot.
        let first_keys =
            if keys <= FEW_KEYS || nodes[0].mode() == "cluster" { FEW_KEYS } else { PILOT_KEYS };
        let mut share = wanted_keys.unwrap_or(first_keys) / keys;
        loop {
            let round_began = Instant::now();
            let sample = read(nodes, &abilities, walk(share))?;
            if sample.is_whole || wanted_keys.is_some() {
                return Ok(sample);
            }
            let needed = sample.share_needed(share);
            let affordable = share
                * TIME_LIMIT
                    .saturating_sub(began.elapsed())
                    .div_duration_f64(round_began.elapsed());
            if needed <= share && share >= LEAST_KEYS / keys || affordable < (2.0 * share).min(1.0)
            {
                return Ok(sample);
            }
            share = (needed * OVERSAMPLING).max(LEAST_KEYS / keys).max(1.5 * share).min(affordable);
        }
    }
}
