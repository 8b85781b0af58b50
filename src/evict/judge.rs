//! The one place that decides whether a key may go, and the one place that deletes.

use super::host::{Host, Sample, hash_name};
use super::pool::Pool;
use crate::policy::{Assessment, Facts, History, LastUse, Rank, Ranker};
use crate::scope::{OwnedKey, Scope};

/// Ranks that all rise together must not keep the pool turning over for ever.
const MAX_DEFERRALS: u8 = 3;

/// Why a key cannot be a victim.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Spared {
    Protected,
    Young {
        until_ms: f64,
    },
    /// Outside the scope, or never taken by the policy.
    Unsuited,
}

#[derive(Debug, Clone)]
pub(super) struct Candidate {
    pub key: OwnedKey,
    pub facts: Facts,
    mark: u64,
    /// The pass of the scan that met it; 0 if none did.
    pub pass: u32,
    deferrals: u8,
}

pub(super) struct Victim {
    pub bytes: u64,
    pub idle_ms: Option<u64>,
}

#[derive(Debug, Clone)]
pub(super) struct Judge {
    pub scope: Scope,
    pub ranker: Ranker,
    pub min_idle_ms: u64,
}

impl Judge {
    /// The caller has checked the sample's name against the scope.
    #[inline]
    pub fn assess(
        &self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<Assessment, Spared> {
        if self.scope.volatile && !sample.expires() {
            return Err(Spared::Unsuited);
        }
        if sample.facts.protected {
            return Err(Spared::Protected);
        }
        let now_ms = host.now_ms();
        if self.min_idle_ms > 0 {
            let used = LastUse::of(sample.hash, &sample.facts, history);
            let until_ms = used.map_or(now_ms, |used| used.latest_ms) + self.min_idle_ms as f64;
            if until_ms > now_ms {
                return Err(Spared::Young { until_ms });
            }
        }
        let bytes = if self.ranker.needs_bytes() { sample.bytes(host) } else { 0 };
        self.ranker
            .assess(sample.hash, &sample.facts, bytes, history, now_ms)
            .ok_or(Spared::Unsuited)
    }

    /// As `assess`, for a key that a fair scan met.
    #[inline]
    pub fn assess_scanned(
        &mut self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Result<Assessment, Spared> {
        let assessment = self.assess(sample, host, history)?;
        self.ranker.observe(sample.hash, sample.facts.bytes.unwrap_or(0), history);
        Ok(assessment)
    }

    /// Looks at a candidate again, just before its deletion. `None` if it has gone, been used, or
    /// left the scope. One whose rank has risen past the next candidate's goes back in the pool.
    pub fn confirm<'a>(
        &self,
        (rank, candidate): &'a (Rank, Candidate),
        pool: &mut Pool<Candidate>,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Option<Sample<'a>> {
        let key = candidate.key.as_key();
        let facts = host.lookup(key, Some(&candidate.facts))?;
        let mut sample = Sample { key, hash: hash_name(history, key.name), facts };
        let now = self.assess(&mut sample, host, history).ok()?;
        if now.mark != candidate.mark {
            return None;
        }
        let overtaken = pool.iter().next().is_some_and(|(next, _)| now.rank.order(&next).is_gt());
        if overtaken && now.rank.order(rank).is_gt() && candidate.deferrals < MAX_DEFERRALS {
            let deferred =
                Candidate { facts, deferrals: candidate.deferrals + 1, ..candidate.clone() };
            pool.offer(sample.id(), now.rank, deferred);
            return None;
        }
        Some(sample)
    }
}

#[inline]
pub(super) fn nominate(
    pool: &mut Pool<Candidate>,
    sample: &Sample<'_>,
    found: Assessment,
    pass: u32,
) {
    if pool.admits(found.rank) {
        let candidate = Candidate {
            key: sample.key.into(),
            facts: sample.facts,
            mark: found.mark,
            pass,
            deferrals: 0,
        };
        pool.offer(sample.id(), found.rank, candidate);
    }
}

/// Deletes a sample whose facts are current.
pub(super) fn execute(
    sample: &mut Sample<'_>,
    host: &mut impl Host,
    history: Option<&mut History>,
) -> Option<Victim> {
    let used = LastUse::of(sample.hash, &sample.facts, history.as_deref());
    let measured = sample.bytes(host);
    let bytes = host.delete(sample.key, measured)?;
    if let Some(history) = history {
        history.note_evicted(sample.hash);
    }
    Some(Victim { bytes, idle_ms: used.map(|used| used.idle_ms(host.now_ms())) })
}
