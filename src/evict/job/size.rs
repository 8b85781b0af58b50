use std::collections::BTreeMap;

use super::walk::{Poll, Polled};
use crate::evict::host::{Host, Sample};
use crate::scope::{Grouping, OwnedKey, Scope};
use crate::sketch::{Outliers, SizeEstimate, SizeEstimator};

/// Past this many prefixes the smaller half is forgotten.
const MAX_TALLIED_GROUPS: usize = 4096;

/// The keys that share a prefix.
#[derive(Debug, Clone, PartialEq)]
pub struct Group {
    /// Without the delimiter; empty for the keys that have none.
    pub prefix: Vec<u8>,
    /// Their estimated number.
    pub keys: f64,
    /// Their estimated size.
    pub bytes: f64,
}

/// What a [`SizeJob`] shows to a caller that keeps sums of its own.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Counted<'a> {
    /// The keys shown so far are to be forgotten.
    Restarted,
    /// A giant stands for itself, and any other key for [`SizeJob::scale`] keys.
    Key {
        /// The key's name.
        name: &'a [u8],
        /// Its size.
        bytes: u64,
        /// Whether it is known to be among the largest, and so was not drawn by chance.
        is_giant: bool,
    },
}

/// Estimates the bytes of a scope, protected keys included. It changes nothing.
#[derive(Debug)]
pub struct SizeJob {
    poll: Poll,
    tally: Tally,
    /// The giants counted exactly, sorted.
    counted: Vec<OwnedKey>,
    /// Those still to be measured, the first last. Each can take a while.
    uncounted: Vec<OwnedKey>,
    repeats: bool,
}

#[derive(Debug, Default)]
struct Tally {
    estimator: SizeEstimator,
    giants_drawn: u64,
    grouping: Option<Grouping>,
    /// Keys and bytes: of the sample, then of the giants.
    groups: BTreeMap<Vec<u8>, [(u64, u64); 2]>,
}

impl Tally {
    fn add(&mut self, name: &[u8], bytes: u64, giant: bool) {
        if giant {
            self.estimator.add_outlier(bytes)
        } else {
            self.estimator.add_sample(bytes)
        }
        let Some(prefix) = self.grouping.as_ref().map(|own| own.prefix(name)) else { return };
        if self.groups.len() == MAX_TALLIED_GROUPS {
            self.forget_small_groups();
        }
        let sums = match self.groups.get_mut(prefix) {
            Some(sums) => sums,
            None => self.groups.entry(prefix.to_vec()).or_default(),
        };
        sums[usize::from(giant)].0 += 1;
        sums[usize::from(giant)].1 += bytes;
    }

    fn forget_small_groups(&mut self) {
        let size = |sums: &[(u64, u64); 2]| sums[0].1 + sums[1].1;
        let mut sizes: Vec<_> = self.groups.values().map(size).collect();
        let median = *sizes.select_nth_unstable(MAX_TALLIED_GROUPS / 2).1;
        self.groups.retain(|_, sums| size(sums) > median);
    }
}

impl SizeJob {
    /// A delimiter further into a name than this is not looked for.
    pub const MAX_PREFIX_LEN: usize = Grouping::MAX_PREFIX_LEN;

    /// `samples` counts keys of the scope; `None` reads them all.
    pub fn new(scope: Scope, samples: Option<u64>, delimiter: Option<&[u8]>) -> Self {
        let grouping = delimiter.and_then(|delimiter| Grouping::new(delimiter, 1).ok());
        let tally = Tally { grouping, ..Tally::default() };
        Self {
            poll: Poll::new(scope, samples),
            tally,
            counted: Vec::new(),
            uncounted: Vec::new(),
            repeats: false,
        }
    }

    /// Makes a group's prefix end at the `depth`th delimiter, and not at the first.
    pub fn with_depth(mut self, depth: usize) -> Self {
        let deepened = |old: Grouping| Grouping::new(old.delimiter(), depth.max(1)).ok();
        self.tally.grouping = self.tally.grouping.take().and_then(deepened);
        self
    }

    /// Returns whether the job is done. `giants` is kept from job to job, and learns from each.
    pub fn step(
        &mut self,
        host: &mut impl Host,
        giants: &mut Outliers<OwnedKey>,
        deadline_us: u64,
    ) -> bool {
        self.step_showing(host, giants, deadline_us, |_| ())
    }

    /// As `step`, and shows each key that it counts.
    pub fn step_showing(
        &mut self,
        host: &mut impl Host,
        giants: &mut Outliers<OwnedKey>,
        deadline_us: u64,
        mut show: impl FnMut(Counted<'_>),
    ) -> bool {
        self.step_sampling(host, giants, deadline_us, |shown| {
            show(shown.map_or(Counted::Restarted, |(sample, bytes, is_giant)| Counted::Key {
                name: sample.key.name,
                bytes,
                is_giant,
            }))
        })
    }

    /// As `step_showing`, with each key's facts, its size and whether it is a giant. `None` is a restart.
    pub(crate) fn step_sampling(
        &mut self,
        host: &mut impl Host,
        giants: &mut Outliers<OwnedKey>,
        deadline_us: u64,
        mut show: impl FnMut(Option<(&Sample<'_>, u64, bool)>),
    ) -> bool {
        loop {
            while let Some(giant) = self.uncounted.pop() {
                self.count_giant(giant, host, giants, &mut show);
                if host.elapsed_us() >= deadline_us {
                    return false;
                }
            }
            let polled = self.poll.advance(host, None, |sample, host| {
                let order = |giant: &OwnedKey| giant.as_key().cmp(&sample.key);
                if self.counted.binary_search_by(order).is_err() {
                    let bytes = sample.bytes(host);
                    self.tally.add(sample.key.name, bytes, false);
                    show(Some((sample, bytes, false)));
                    if giants.admits(bytes) {
                        giants.note(sample.key.into(), bytes);
                    }
                } else {
                    self.tally.giants_drawn += 1;
                }
            });
            match polled {
                Polled::Restarted => {
                    self.begin(host, giants);
                    show(None);
                }
                Polled::Done => return true,
                Polled::More if host.elapsed_us() >= deadline_us => return false,
                Polled::More => {}
            }
        }
    }

    fn begin(&mut self, host: &mut impl Host, giants: &mut Outliers<OwnedKey>) {
        self.tally = Tally { grouping: self.tally.grouping.take(), ..Tally::default() };
        self.repeats = !host.scan_is_uniform();
        let scope = &self.poll.scope;
        let wanted = |giant: &&OwnedKey| !self.poll.walk.whole && scope.names(giant.as_key());
        self.uncounted = giants.keys().filter(wanted).cloned().collect();
        self.uncounted.sort_by(|a, b| b.cmp(a));
        self.counted.clear();
    }

    fn count_giant(
        &mut self,
        giant: OwnedKey,
        host: &mut impl Host,
        giants: &mut Outliers<OwnedKey>,
        show: &mut impl FnMut(Option<(&Sample<'_>, u64, bool)>),
    ) {
        let key = giant.as_key();
        let Some(facts) = host.lookup(key, None) else { return giants.forget(&giant) };
        let mut sample = Sample::new(key, 0, facts);
        let bytes = sample.bytes(host);
        giants.note(giant.clone(), bytes);
        if self.poll.scope.contains(key, sample.expires()) {
            self.tally.add(key.name, bytes, true);
            show(Some((&sample, bytes, true)));
            self.counted.push(giant);
        }
    }

    /// For when the keyspace has been replaced.
    pub fn restart(&mut self) {
        self.poll.restart();
        self.uncounted.clear();
    }

    /// The keys examined so far.
    pub fn scanned(&self) -> u64 {
        self.poll.walk.scanned
    }

    /// The estimator, told of every key visited, and the population that it stands for.
    fn estimator(&self) -> (SizeEstimator, u64) {
        let (walk, mut estimator) = (&self.poll.walk, self.tally.estimator.clone());
        estimator
            .skip(walk.visited.saturating_sub(estimator.drawn() as u64 + self.tally.giants_drawn));
        (estimator, if walk.complete { walk.visited } else { walk.population })
    }

    /// From what has been read so far.
    pub fn estimate(&self) -> SizeEstimate {
        let (estimator, population) = self.estimator();
        estimator.estimate_from(population, self.repeats && !self.poll.walk.complete)
    }

    /// How many keys each sampled one stands for.
    pub fn scale(&self) -> f64 {
        let (estimator, population) = self.estimator();
        estimator.scale(population)
    }

    /// The largest groups, largest first.
    pub fn groups(&self, most: usize) -> Vec<Group> {
        let scale = self.scale();
        let groups = self.tally.groups.iter().map(|(prefix, [sample, giants])| Group {
            prefix: prefix.clone(),
            keys: sample.0 as f64 * scale + giants.0 as f64,
            bytes: sample.1 as f64 * scale + giants.1 as f64,
        });
        let mut groups: Vec<_> = groups.collect();
        groups.sort_by(|a, b| b.bytes.total_cmp(&a.bytes));
        groups.truncate(most);
        groups
    }
}
