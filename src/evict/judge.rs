//! The one place that decides whether a key may go, and the one place that deletes.

use super::host::{Host, Sample, hash_key};
use super::pool::Pool;
use crate::policy::{Assessment, Facts, History, Rank, Ranker, Slot, Usage};
use crate::scope::{OwnedKey, Scope};

/// Ranks that all rise together must not keep the pool turning over for ever.
const MAX_DEFERRALS: u8 = 3;

/// Why a key cannot be a victim.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Spared {
    Protected,
    /// Another budget holds it, and is down to its reserve.
    Reserved,
    UnderMinIdle {
        until_ms: f64,
    },
    /// Outside the scope, or never taken by the policy.
    Unsuited,
}

#[derive(Debug, Clone)]
pub(super) struct Candidate {
    pub key: OwnedKey,
    pub hash: u64,
    pub facts: Facts,
    /// Changes when the key is used. `None` if a use does not save it.
    pub mark: Option<u64>,
    /// The pass of the scan that met it; 0 if none did.
    pub pass: u32,
    deferrals: u8,
}

impl Candidate {
    #[inline]
    pub fn new(sample: &Sample<'_>, mark: Option<u64>, pass: u32) -> Self {
        let Sample { key, hash, facts, .. } = *sample;
        Self { key: key.into(), hash, facts, mark, pass, deferrals: 0 }
    }

    #[inline(always)]
    pub fn sample(&self) -> Sample<'_> {
        Sample::new(self.key.as_key(), self.hash, self.facts)
    }
}

/// What a deletion needs to know of a key's usage.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Trail {
    /// Where the history holds its record.
    slot: Option<Slot>,
    /// If it may count toward its budget's spared bytes, the latest that it can have been used.
    pub recent_place: Option<f64>,
}

impl Trail {
    #[inline]
    pub fn of(usage: &Usage<'_>, is_recent: bool) -> Self {
        Self { slot: usage.slot(), recent_place: is_recent.then(|| usage.recency().latest) }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Judge {
    pub scope: Scope,
    pub ranker: Ranker,
    pub min_idle_ms: u64,
}

impl Judge {
    /// Whether a key may go. The caller has checked the sample's name against the scope.
    #[inline(always)]
    pub fn check(&self, sample: &Sample<'_>, now_ms: f64, usage: &Usage<'_>) -> Result<(), Spared> {
        if self.scope.volatile && !sample.expires() {
            return Err(Spared::Unsuited);
        }
        if sample.facts.protected {
            return Err(Spared::Protected);
        }
        if self.min_idle_ms > 0 {
            let used = usage.last_use();
            let until_ms = used.map_or(now_ms, |used| used.latest_ms) + self.min_idle_ms as f64;
            if until_ms > now_ms {
                return Err(Spared::UnderMinIdle { until_ms });
            }
        }
        Ok(())
    }

    /// As `check`, and gives its rank.
    #[inline(always)]
    pub fn assess(
        &self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        usage: &Usage<'_>,
    ) -> Result<Assessment, Spared> {
        self.check(sample, host.now_ms(), usage)?;
        self.rank(sample, host, usage).ok_or(Spared::Unsuited)
    }

    #[inline(always)]
    pub fn rank(
        &self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        usage: &Usage<'_>,
    ) -> Option<Assessment> {
        let bytes = if self.ranker.needs_bytes() { sample.bytes(host) } else { 0 };
        let mut found =
            self.ranker.assess_usage(sample.hash, &sample.facts, bytes, usage, host.now_ms())?;
        sample.cost = self.ranker.objective().cost(bytes, || host.miss_cost(sample.key));
        found.rank.value *= sample.cost;
        Some(found)
    }
}

/// Looks at a candidate again, just before its deletion. `None` if it has gone, been used, or
/// left the scope. One whose rank has risen past the next candidate's goes back in the pool.
pub(super) fn confirm<H: Host>(
    (rank, candidate): (Rank, Candidate),
    pool: &mut Pool<Candidate>,
    host: &mut H,
    history: Option<&History>,
    assess: impl FnOnce(&mut Sample<'_>, &mut H) -> Option<Assessment>,
) -> Option<Candidate> {
    let key = candidate.key.as_key();
    let facts = host.lookup(key, Some(&candidate.facts))?;
    let mut sample = Sample::new(key, hash_key(history, key), facts);
    let now = assess(&mut sample, host)
        .filter(|now| candidate.mark.is_none_or(|mark| mark == now.mark))?;
    let (id, facts, hash) = (sample.id(), sample.facts, sample.hash);
    let overtaken = pool.lowest_rank().is_some_and(|next| now.rank.order(&next).is_gt());
    if overtaken && now.rank.order(&rank).is_gt() && candidate.deferrals < MAX_DEFERRALS {
        pool.offer(
            id,
            now.rank,
            Candidate {
                facts,
                mark: Some(now.mark),
                deferrals: candidate.deferrals + 1,
                ..candidate
            },
        );
        return None;
    }
    Some(Candidate { facts, hash, ..candidate })
}

#[inline]
pub(super) fn nominate(
    pool: &mut Pool<Candidate>,
    sample: &Sample<'_>,
    (rank, mark): (Rank, Option<u64>),
    pass: u32,
) {
    if pool.admits(rank) {
        pool.offer(sample.id(), rank, Candidate::new(sample, mark, pass));
    }
}

/// Deletes a sample whose facts are current, and returns the bytes freed.
#[inline(always)]
pub(super) fn execute(
    sample: &mut Sample<'_>,
    trail: &Trail,
    host: &mut impl Host,
    history: Option<&mut History>,
) -> Option<u64> {
    let measured = sample.bytes(host);
    let bytes = host.delete(sample.key, measured)?;
    history.into_iter().for_each(|history| history.note_evicted_at(trail.slot));
    Some(bytes)
}
