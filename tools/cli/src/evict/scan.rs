//! The two kinds of pass over the primaries: a survey, which only reads, and a sweep, which deletes.

use std::collections::BTreeMap;
use std::sync::Mutex;

use anyhow::Result;
use approx_evict::sketch::Weight;
use approx_evict::syntax::Purge;

use super::deleter::Deleter;
use super::profile::{Cutoff, Profile};
use super::selection::{Selection, Standing};
use super::summary::Amounts;
use crate::keyspace::{Facts, LfuEvidence, Progress, Reader, Walk, on_each};
use crate::node::Node;

/// What the last survey of a primary found.
pub struct Found {
    pub profile: Profile,
    /// All in scope that is not kept, whatever its age.
    pub scope: Amounts,
    pub sampled_keys: f64,
    /// The keys that stay for their names, by what they are.
    pub kept: BTreeMap<&'static str, f64>,
    pub undated_keys: f64,
    pub lfu: LfuEvidence,
}

impl Found {
    pub fn new(origin: i64) -> Self {
        let (scope, sampled_keys, kept, undated_keys, lfu) = Default::default();
        Self { profile: Profile::new(origin), scope, sampled_keys, kept, undated_keys, lfu }
    }
}

pub struct Primary {
    pub reader: Reader,
    pub deleter: Deleter,
    pub found: Found,
    /// Some of its idle times date from an LFU policy.
    pub has_lfu_leftovers: bool,
    pub freed: Amounts,
}

impl Primary {
    fn trusted_age(&self, facts: &Facts) -> Option<i64> {
        facts.age.filter(|&age| {
            age < 1 || !(self.has_lfu_leftovers && self.reader.clock.may_be_lfu(age))
        })
    }
}

fn amounts(facts: &Facts, weight: f64) -> Amounts {
    Amounts { keys: weight, bytes: weight * facts.bytes.unwrap_or(0) as f64 }
}

/// What a sweep may still take on all primaries together, in the goal's unit.
struct Allowance {
    total: f64,
    ties: f64,
}

impl Allowance {
    /// A negative amount gives back what was not deleted after all.
    fn spend(&mut self, amount: f64, is_tie: bool) {
        self.total -= amount;
        self.ties -= if is_tie { amount } else { 0.0 };
    }

    fn try_spend(&mut self, amount: f64, is_tie: bool) -> bool {
        let allows = self.total > 0.0 && (!is_tie || self.ties > 0.0);
        self.spend(if allows { amount } else { 0.0 }, is_tie);
        allows
    }
}

pub struct Scan<'a> {
    pub nodes: &'a mut [Node],
    pub primaries: Vec<Primary>,
    pub request: &'a Purge,
    pub selection: &'a Selection,
    pub progress: &'a Progress,
}

impl<'a> Scan<'a> {
    pub fn walk(&self, share: f64) -> Walk<'a> {
        Walk { db: self.request.db, share, progress: self.progress }
    }

    pub fn total(&self, part: impl Fn(&Primary) -> Amounts) -> Amounts {
        Amounts::sum(self.primaries.iter().map(part))
    }

    /// Reads a share of the keys. Returns the profile of those older than `origin`, on all primaries.
    pub fn survey(&mut self, share: f64, origin: i64) -> Result<Profile> {
        let (walk, selection, needs_ttl) =
            (self.walk(share), self.selection, self.request.volatile);
        walk.begin("Measuring", self.nodes)?;
        on_each(self.nodes, &mut self.primaries, walk.progress, |node, own| {
            (own.found, own.reader.skipped) = (Found::new(origin), Default::default());
            walk.run(node, |node, mut names, weight| {
                names.retain(|name| match selection.standing(name) {
                    Standing::Kept(kind) => {
                        *own.found.kept.entry(kind).or_default() += weight;
                        false
                    }
                    standing => matches!(standing, Standing::Evictable),
                });
                for (_, facts) in own
                    .reader
                    .read(node, &names)?
                    .iter()
                    .filter(|(_, facts)| facts.has_ttl || !needs_ttl)
                {
                    own.found.scope = own.found.scope.plus(amounts(facts, weight), 1.0);
                    own.found.sampled_keys += 1.0;
                    facts.age.inspect(|&age| own.found.lfu.note(&own.reader.clock, age));
                    match own.trusted_age(facts) {
                        Some(age) => own.found.profile.add(age, amounts(facts, weight)),
                        None => own.found.undated_keys += weight,
                    }
                }
                Ok(true)
            })
        })?;
        let mut must_repeat = false;
        for own in self.primaries.iter_mut().filter(|own| own.found.lfu.shows_lfu()) {
            must_repeat |= !std::mem::replace(&mut own.has_lfu_leftovers, true);
        }
        match must_repeat {
            true => self.survey(share, origin),
            false => {
                Ok(Profile::merged(origin, self.primaries.iter().map(|own| &own.found.profile)))
            }
        }
    }

    /// Deletes by the cutoff until `amount` has gone, or the keys end.
    pub fn sweep(&mut self, cutoff: &Cutoff, weight: Weight, amount: f64) -> Result<()> {
        let (walk, selection, needs_ttl) = (self.walk(1.0), self.selection, self.request.volatile);
        let shared = Mutex::new((
            Allowance { total: amount, ties: cutoff.tie_amount },
            self.total(|own| own.freed),
        ));
        let lock = || shared.lock().expect("no holder panics");
        walk.begin("Evicting", self.nodes)?;
        on_each(self.nodes, &mut self.primaries, walk.progress, |node, own| {
            own.reader.skipped = Default::default();
            walk.run(node, |node, mut names, _| {
                names.retain(|name| matches!(selection.standing(name), Standing::Evictable));
                let old = own.reader.read(node, &names)?.into_iter().filter_map(|(name, facts)| {
                    let age = own.trusted_age(&facts).filter(|&age| age >= cutoff.first_tie)?;
                    (facts.has_ttl || !needs_ttl).then_some((
                        name,
                        amounts(&facts, 1.0),
                        age <= cutoff.last_tie,
                    ))
                });
                for some in Vec::from_iter(old).chunks(own.deleter.keys_per_trip()) {
                    let allowed = some
                        .iter()
                        .filter(|(_, size, is_tie)| lock().0.try_spend(size.by(weight), *is_tie));
                    let victims: Vec<_> = allowed.collect();
                    if victims.is_empty() {
                        continue;
                    }
                    let names: Vec<_> = victims.iter().map(|victim| victim.0.to_vec()).collect();
                    let mut went = vec![false; names.len()];
                    let outcome =
                        own.deleter.delete((node, &mut own.reader), &names, walk.progress, |at| {
                            went[at] = true
                        });
                    let (allowance, freed) = &mut *lock();
                    for (&&(_, size, is_tie), went) in victims.iter().zip(went) {
                        match went {
                            true => [&mut own.freed, freed]
                                .into_iter()
                                .for_each(|sum| *sum = sum.plus(size, 1.0)),
                            false => allowance.spend(-size.by(weight), is_tie),
                        }
                    }
                    walk.progress.describe(format!("freed {}", freed.describe()));
                    outcome?;
                }
                Ok(lock().0.total > 0.0)
            })
        })
    }
}
