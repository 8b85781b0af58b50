//! A deployment's keys by family, database and type, from a sample that grows until the large families
//! are known well.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use approx_evict::advisor::families::{Census, Drawn, Families, Listed, Spread, redacted};
use approx_evict::scope::Key;
use approx_evict::sketch::DDSketch;

use super::largest::{self, LargeKey};
use crate::commands::frameworks::{recognise, usual_names};
use crate::commands::keyspace::{
    Abilities, Facts, Order, Progress, Reader, Sizes, Source, Undated, Walk, databases, on_each,
    probe,
};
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
const MAX_QUEUE_SHAPES: usize = 1024;
/// Listed for one kind of queue or session.
const MAX_PATTERNS: usize = 16;

/// Keys of one shape that `evict` keeps.
pub struct Guarded {
    /// One of them. It may be a secret.
    pub name: Vec<u8>,
    pub keys: f64,
}

/// The queues or sessions of one framework.
#[derive(Default)]
pub struct Recognised {
    pub patterns: BTreeSet<Vec<u8>>,
    pub keys: f64,
    pub bytes: f64,
    /// By the server's own policy or the module's level.
    pub evictable_keys: f64,
}

#[derive(Clone, Copy, Default)]
pub struct Part {
    pub keys: f64,
    pub bytes: f64,
}

/// What each key that is read adds to.
pub struct Tally {
    census: Census,
    pub largest_keys: Vec<LargeKey>,
    pub recognised: BTreeMap<&'static str, Recognised>,
    pub databases: BTreeMap<u32, Part>,
    pub types: BTreeMap<String, Part>,
    /// Queues, sessions and protected keys, by the shape of their names.
    pub guarded: BTreeMap<Vec<u8>, Guarded>,
    /// Bytes by idle time, or keys where there are no sizes.
    pub idle_seconds: DDSketch,
    pub undated: BTreeMap<Undated, f64>,
    pub read_keys: f64,
}

pub struct Sample {
    pub abilities: Abilities,
    pub tally: Tally,
    pub families: Vec<Listed>,
    pub is_whole: bool,
    /// Bytes of the dataset beyond the estimate, if they are many.
    pub unexplained_bytes: Option<f64>,
    /// Sentences on keys that could not be read.
    pub skipped: Vec<String>,
}

fn is_evictable(node: &Node, facts: &Facts) -> bool {
    let policy = node.policy();
    let keeps_lasting_keys = policy.starts_with("volatile-") && !facts.has_ttl;
    let natively = policy != "noeviction" && !keeps_lasting_keys;
    natively || node.level() > 0.0 && !facts.is_protected && !keeps_lasting_keys
}

impl Part {
    fn add(&mut self, bytes: f64, weight: f64) {
        self.keys += weight;
        self.bytes += bytes * weight;
    }
}

impl Tally {
    fn new() -> Self {
        Self {
            census: Census::new(&Families::new(0)),
            largest_keys: Vec::new(),
            recognised: BTreeMap::new(),
            databases: BTreeMap::new(),
            types: BTreeMap::new(),
            guarded: BTreeMap::new(),
            idle_seconds: Spread::default().idle_seconds,
            undated: BTreeMap::new(),
            read_keys: 0.0,
        }
    }

    fn note_guarded(&mut self, name: &[u8], weight: f64) {
        let shape = redacted(name);
        if self.guarded.len() < MAX_QUEUE_SHAPES || self.guarded.contains_key(&shape) {
            let first = || Guarded { name: name.into(), keys: 0.0 };
            self.guarded.entry(shape).or_insert_with(first).keys += weight;
        }
    }

    fn note(&mut self, node: &Node, name: &[u8], facts: &Facts, weight: f64, sizes: Sizes) {
        let idle_seconds = facts.staleness.ok().map(|age| age.max(0) as u64);
        let drawn = Drawn {
            weight,
            bytes: facts.bytes.unwrap_or(0),
            is_volatile: facts.has_ttl,
            idle_seconds,
        };
        self.census.note_drawn(Key { space: node.db, name }, drawn);
        self.read_keys += 1.0;
        let bytes = drawn.bytes as f64;
        self.databases.entry(node.db).or_default().add(bytes, weight);
        match self.types.get_mut(&*facts.kind) {
            Some(part) => part.add(bytes, weight),
            None => self.types.entry(facts.kind.to_string()).or_default().add(bytes, weight),
        }
        match facts.staleness {
            Ok(age) => {
                let amount = if sizes == Sizes::Usage { bytes * weight } else { weight };
                self.idle_seconds
                    .add_weighted(age.max(0) as f64, amount)
                    .expect("neither is negative");
            }
            Err(Undated::NotAsked) => {}
            Err(undated) => *self.undated.entry(undated).or_default() += weight,
        }
        largest::note(&mut self.largest_keys, bytes, || LargeKey::new(name, node, node.db, bytes));
        let recognised = recognise(name);
        let is_guarded = recognised.is_some() || facts.may_be_queue() || facts.is_protected;
        if is_guarded {
            self.note_guarded(name, weight);
        }
        let Some((kind, patterns)) = recognised else { return };
        let own = self.recognised.entry(kind).or_default();
        let room = MAX_PATTERNS.saturating_sub(own.patterns.len());
        own.patterns.extend(patterns.into_iter().take(room));
        own.keys += weight;
        own.bytes += bytes * weight;
        if is_evictable(node, facts) {
            own.evictable_keys += weight;
        }
    }
}

/// A queue is one key among millions, so the usual ones are asked for by name.
fn read_primary(
    node: &mut Node,
    reader: &mut Reader,
    walk: Walk<'_>,
    sizes: Sizes,
    tally: &Mutex<Tally>,
) -> Result<()> {
    let note = |node: &mut Node, reader: &mut Reader, names: &[Vec<u8>], weight| -> Result<()> {
        let found = reader.read(node, names)?;
        let mut tally = tally.lock().expect("no holder panics");
        found.iter().for_each(|(name, facts)| tally.note(node, name, facts, weight, sizes));
        Ok(())
    };
    let usual = if walk.is_whole() { Vec::new() } else { usual_names() };
    for (db, _) in databases(node, None)? {
        node.select(db)?;
        note(node, reader, &usual, 1.0)?;
    }
    reader.skipped = Default::default();
    let mut pages = walk.pages(node)?;
    while let Some(mut page) = pages.next(node)? {
        page.names.retain(|name| !usual.contains(name));
        note(node, reader, &page.names, page.weight)?;
    }
    Ok(())
}

fn read(
    primaries: &mut [(&mut Node, Reader)],
    abilities: &Abilities,
    walk: Walk<'_>,
) -> Result<Sample> {
    let tally = Mutex::new(Tally::new());
    walk.progress.begin("Sampling");
    on_each(primaries, walk.progress, |(node, reader)| {
        read_primary(node, reader, walk, abilities.sizes, &tally)
            .with_context(|| node.address.clone())
    })?;
    let mut tally = tally.into_inner().expect("no holder panics");
    let families = tally.census.list(1.0, |_| true);
    for key in &mut tally.largest_keys {
        key.family = Listed::pattern_of(&families, &key.name).unwrap_or(b"*").into();
    }
    let dataset: f64 = primaries.iter().map(|own| own.0.info.number("used_memory_dataset")).sum();
    let unexplained = dataset - families.iter().map(|own| own.figures.bytes).sum::<f64>();
    let may_lack_giants = abilities.sizes == Sizes::Usage && !walk.is_whole();
    Ok(Sample {
        abilities: abilities.clone(),
        tally,
        families,
        is_whole: walk.is_whole(),
        unexplained_bytes: Some(unexplained)
            .filter(|&bytes| may_lack_giants && bytes > dataset * UNEXPLAINED_SHARE),
        skipped: primaries
            .iter()
            .filter_map(|(node, reader)| reader.skipped.describe(node))
            .collect(),
    })
}

/// The 95% interval of a family's bytes. A sample that lacks large keys understates its own error, so
/// the upper end allows for one more key of the size-weighted mean.
pub fn interval(family: &Listed) -> (f64, f64) {
    let bytes = family.figures.bytes;
    let variance = family.spread.as_ref().map_or(0.0, |own| own.variance);
    let margin = 1.96 * variance.sqrt();
    ((bytes - margin).max(0.0), bytes + margin + variance / bytes.max(1.0))
}

/// The keys that fit in the time limit, under a limit on commands.
fn affordable_keys(primaries: &[(&mut Node, Reader)]) -> f64 {
    let of_one = |(node, reader): &(&mut Node, Reader)| {
        node.commands_per_second.unwrap_or(f64::INFINITY) / reader.commands_per_key()
    };
    primaries.iter().map(of_one).sum::<f64>() * TIME_LIMIT.as_secs_f64()
}

impl Sample {
    pub fn bytes(&self) -> f64 {
        self.families.iter().fold(0.0, |sum, own| sum + own.figures.bytes)
    }

    /// `None` where the server gives no size for these keys.
    pub fn known(&self, bytes: f64) -> Option<f64> {
        Some(bytes).filter(|&bytes| self.abilities.sizes != Sizes::Unknown && bytes > 0.0)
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
        let began = Instant::now();
        let mut nodes: Vec<_> = nodes.iter_mut().collect();
        let abilities = Abilities::of(&mut nodes)?;
        let order = abilities.why_no_idle_times.is_none().then_some(Order::IdleTime);
        let progress = Progress::new()?;
        let whole = Walk::whole(None, &progress);
        let mut keys = 0.0;
        let mut primaries = Vec::new();
        for node in nodes {
            if abilities.source == Source::Server
                && let Some(words) = probe(node, &[b"PTTL"], &[])?
            {
                bail!("{} refuses PTTL ({words}), which the report needs", node.address);
            }
            keys += whole.keys(node).with_context(|| node.address.clone())?;
            let reader = Reader::new(node, &abilities, order);
            primaries.push((node, reader));
        }
        // In a cluster, each sample costs a pass over all names, so there is no pilot.
        let is_cluster = primaries[0].0.mode() == "cluster";
        let first_keys = if keys <= FEW_KEYS || is_cluster { FEW_KEYS } else { PILOT_KEYS };
        let mut read_keys = wanted_keys.unwrap_or(first_keys.min(affordable_keys(&primaries)));
        loop {
            let round_began = Instant::now();
            let sample = read(&mut primaries, &abilities, whole.sample(read_keys, keys))?;
            if sample.is_whole || wanted_keys.is_some() {
                return Ok(sample);
            }
            let needed = sample.share_needed(read_keys / keys) * keys;
            let time_left = TIME_LIMIT.saturating_sub(began.elapsed());
            let affordable = read_keys * time_left.div_duration_f64(round_began.elapsed());
            if needed.max(LEAST_KEYS) <= read_keys || affordable < (2.0 * read_keys).min(keys) {
                return Ok(sample);
            }
            read_keys =
                (needed * OVERSAMPLING).max(LEAST_KEYS).max(1.5 * read_keys).min(affordable);
        }
    }

    /// For a user who may ask the module for its figures, and may not read keys.
    pub fn refused(cause: &anyhow::Error) -> Self {
        Self {
            abilities: Abilities::none(),
            tally: Tally::new(),
            families: Vec::new(),
            is_whole: false,
            unexplained_bytes: None,
            skipped: vec![format!("The keys could not be read: {cause:#}.")],
        }
    }
}
