//! The pass that finds the keys beyond the cutoff. A preview only lists them; a real run deletes them too.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use approx_evict::scope::Key;
use approx_evict::sketch::Weight;

use super::allowance::{Allowance, Ties};
use super::amounts::Amounts;
use super::deleter::{self, Condition, Dump, Fate, Method};
use super::primary::{Primary, Reach};
use super::selection::Standing;
use super::victims::Victims;
use crate::commands::backup::{BackupWriter, SavedKey, Usage};
use crate::commands::keyspace::{
    Facts, Order, Progress, Walk, is_redirect, on_each, without_arguments,
};
use crate::connection::node::{Info, Node};

/// Keys whose facts are read together, just before they go.
const KEYS_PER_BATCH: u64 = 256;
/// A low rate is spread over at least this many batches a second.
const BATCHES_PER_SECOND: u64 = 10;
/// Of one round trip with a backup, unless one key is larger. A kill can lose no more.
const UNSAVED_BYTES: u64 = 1 << 20;
/// A key's age can read this much lower at its deletion than it did a moment before.
const AGE_ERROR_SECONDS: i64 = 2;
const FREEING_POLL: Duration = Duration::from_millis(2);
const LONGEST_FREEING: Duration = Duration::from_secs(5);

/// What has gone, or would go, on all primaries.
#[derive(Default)]
pub struct Tally {
    pub victims: Victims,
    freed: Amounts,
}

pub struct Sweep<'a> {
    pub reach: Reach<'a>,
    pub unit: Weight,
    /// `None` for a preview.
    pub allowance: Option<Allowance>,
    pub backup: Option<&'a BackupWriter>,
    pub tally: &'a Mutex<Tally>,
    pub progress: &'a Progress,
}

type Candidate<'n> = (&'n [u8], Facts);

/// Where one primary's sweep stands.
struct Position {
    ties: Ties,
    next_batch: Instant,
    is_done: bool,
}

/// Large values are freed in the background, and count until they have been.
pub fn memory_after_freeing(node: &mut Node, mut info: Info) -> Result<f64> {
    let began = Instant::now();
    while info.number("lazyfree_pending_objects") > 0.0 && began.elapsed() < LONGEST_FREEING {
        std::thread::sleep(FREEING_POLL);
        info = node.read_info(&["memory"])?;
    }
    Ok(info.counted_memory())
}

impl Sweep<'_> {
    pub fn run(&self, primaries: &mut [Primary<'_>]) -> Result<()> {
        self.progress.begin(if self.allowance.is_some() { "Evicting" } else { "Listing" });
        on_each(primaries, self.progress, |own| {
            self.sweep(own).with_context(|| own.node.address.clone())
        })
    }

    fn sweep(&self, own: &mut Primary<'_>) -> Result<()> {
        if own.cutoff.takes_nothing() {
            return Ok(());
        }
        let decision = self.reach.decision;
        let rate =
            decision.keys_per_second.filter(|_| self.allowance.is_some()).unwrap_or(u64::MAX);
        let batch_keys = (rate / BATCHES_PER_SECOND).clamp(1, KEYS_PER_BATCH) as usize;
        let mut position =
            Position { ties: Ties::default(), next_batch: Instant::now(), is_done: false };
        let mut waiting = Vec::new();
        own.reader.skipped = Default::default();
        let mut pages = Walk::whole(decision.db, self.progress).pages(own.node)?;
        while let Some(mut page) = pages.next(own.node)? {
            page.names
                .retain(|name| matches!(decision.selection.by_name(name), Standing::Evictable));
            let found = own.reader.read_staleness(own.node, &page.names)?;
            let stale = found.into_iter().filter(|(_, facts)| own.cutoff.reaches(facts));
            waiting.extend(stale.map(|(name, _)| name.to_vec()));
            while waiting.len() >= batch_keys || page.ends_database && !waiting.is_empty() {
                let batch: Vec<_> = waiting.drain(..batch_keys.min(waiting.len())).collect();
                match &self.allowance {
                    Some(allowance) => self.evict(own, &batch, allowance, &mut position)?,
                    None => self.list(own, &batch, &mut position.ties)?,
                }
                if position.is_done || self.progress.is_stopped() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn read<'n>(&self, own: &mut Primary<'_>, names: &'n [Vec<u8>]) -> Result<Vec<Candidate<'n>>> {
        let mut candidates = own.candidates(names, self.reach, |_| ())?;
        candidates.retain(|(_, facts)| own.cutoff.reaches(facts));
        Ok(candidates)
    }

    fn note(&self, own: &mut Primary<'_>, (name, facts): &Candidate<'_>) {
        let mut tally = self.tally.lock().expect("no holder panics");
        tally.victims.note(Key { space: own.node.db, name }, facts, 1.0);
        tally.freed = tally.freed.plus(Amounts::of(facts), 1.0);
        own.freed = own.freed.plus(Amounts::of(facts), 1.0);
    }

    /// Lists each key that can go by its chance, and adds up those that a real run would choose.
    fn list(&self, own: &mut Primary<'_>, names: &[Vec<u8>], ties: &mut Ties) -> Result<()> {
        let candidates = self.read(own, names)?;
        let mut tally = self.tally.lock().expect("no holder panics");
        for (name, facts) in candidates {
            let chance = own.cutoff.chance(&facts);
            tally.victims.note(Key { space: own.node.db, name }, &facts, chance);
            if ties.takes(Amounts::of(&facts).by(self.unit), chance) {
                own.freed = own.freed.plus(Amounts::of(&facts), 1.0);
            }
        }
        Ok(())
    }

    fn evict(
        &self,
        own: &mut Primary<'_>,
        names: &[Vec<u8>],
        shared: &Allowance,
        position: &mut Position,
    ) -> Result<()> {
        std::thread::sleep(position.next_batch.saturating_duration_since(Instant::now()));
        let began = Instant::now();
        let on_snapshot = self.reach.decision.on_snapshot;
        let (mut victims, info) = loop {
            if self.progress.is_stopped() {
                return Ok(());
            }
            let candidates = self.read(own, names)?;
            let confirmed =
                own.ages.confirm(own.node, &own.reader.clock, on_snapshot, self.progress)?;
            if let Some(info) = confirmed {
                break (candidates, info);
            }
        };
        let excess = match own.memory_target {
            Some(target) => Some(Allowance::new(memory_after_freeing(own.node, info)? - target)),
            None => None,
        };
        let allowance = excess.as_ref().unwrap_or(shared);
        position.is_done = allowance.is_spent();
        victims.retain(|(_, facts)| {
            let amount = Amounts::of(facts).by(self.unit);
            position.ties.takes(amount, own.cutoff.chance(facts)) && allowance.reserve(amount)
        });
        let keys_before = own.freed.keys;
        let mut left = &victims[..];
        while !left.is_empty() && !self.progress.is_stopped() {
            left = &left[self.delete_some(own, left, allowance)?..];
        }
        if let Some(rate) = self.reach.decision.keys_per_second {
            position.next_batch =
                began + Duration::from_secs_f64((own.freed.keys - keys_before) / rate as f64);
        }
        position.is_done |= shared.is_spent();
        let freed = self.tally.lock().expect("no holder panics").freed;
        self.progress.describe(format!("freed {}", freed.describe()));
        Ok(())
    }

    fn condition(&self, own: &Primary<'_>) -> Condition {
        let order = self.reach.decision.order;
        let range = match order {
            Order::IdleTime => {
                let least_age = (own.cutoff.first_tie - AGE_ERROR_SECONDS).max(1);
                own.reader.figure_of(order, least_age)..=own.reader.clock.longest_true_idle()
            }
            Order::Frequency => 0..=own.reader.figure_of(order, own.cutoff.first_tie),
        };
        Condition {
            order,
            range,
            needs_ttl: self.reach.decision.needs_ttl,
            dumps: self.backup.is_some(),
        }
    }

    /// One round trip. Returns how many of the first victims it has dealt with.
    fn delete_some(
        &self,
        own: &mut Primary<'_>,
        victims: &[Candidate<'_>],
        allowance: &Allowance,
    ) -> Result<usize> {
        let most_bytes = if self.backup.is_some() { UNSAVED_BYTES } else { u64::MAX };
        let names = first_names(victims, most_bytes.min(self.reach.decision.most_bytes));
        let fates =
            deleter::delete(own.node, self.reach.decision.method, &names, &self.condition(own));
        let fates = fates.map_err(|cause| match self.backup {
            Some(_) => {
                cause.context(format!("up to {} keys may go without being saved", names.len()))
            }
            None => cause,
        })?;
        let handled = fates.len();
        let mut refusal = None;
        let mut gone = Vec::new();
        let mut saved = Vec::new();
        for (victim, fate) in victims.iter().zip(fates) {
            match fate {
                Fate::Went(dump) => {
                    gone.push(victim);
                    saved.extend(dump.map(|dump| self.saved_key(own, victim, dump)));
                    continue;
                }
                Fate::Stayed => {}
                Fate::Refused(words) if is_redirect(&words) => own.reader.skipped.note(&words),
                Fate::Refused(words) => refusal = Some(words),
            }
            allowance.give_back(Amounts::of(&victim.1).by(self.unit));
        }
        if let Some(backup) = self.backup {
            backup.save_or_put_back(own.node, &saved)?;
        }
        gone.into_iter().for_each(|victim| self.note(own, victim));
        match refusal {
            Some(words) => {
                let command = if self.reach.decision.method == Method::Module {
                    "APPROX.EVICT"
                } else {
                    "UNLINK"
                };
                bail!("cannot delete a key with {command}: {}", without_arguments(&words))
            }
            None => Ok(handled),
        }
    }

    fn saved_key(&self, own: &Primary<'_>, (name, facts): &Candidate<'_>, dump: Dump) -> SavedKey {
        let order = self.reach.decision.order;
        let figure = own.reader.figure_of(order, facts.staleness.unwrap_or(0)).unsigned_abs();
        let now_ms = (own.reader.clock.now_seconds() * 1000.0) as u64;
        SavedKey {
            db: own.node.db,
            name: name.to_vec(),
            expires_at_ms: (dump.ttl_ms > 0).then_some(now_ms.saturating_add(dump.ttl_ms)),
            payload: dump.payload,
            usage: match order {
                Order::IdleTime => Usage::IdleSeconds(figure),
                Order::Frequency => Usage::Frequency(figure),
            },
        }
    }
}

/// As many as fit in `most_bytes`, and one at least.
fn first_names<'n>(victims: &[Candidate<'n>], most_bytes: u64) -> Vec<&'n [u8]> {
    let mut names = Vec::new();
    let mut bytes = 0u64;
    for (name, facts) in victims {
        bytes = bytes.saturating_add(facts.bytes.unwrap_or(0));
        if bytes > most_bytes && !names.is_empty() {
            break;
        }
        names.push(*name);
    }
    names
}
