//! Victims that cost no search.
//!
//! A sample is several cache misses inside the host, and most victims need none: they were written
//! and never read again. The rule: a young key goes as soon as it is no longer recent, if it is
//! under the bar and the bar has been checked lately.

use super::{Condemned, Reaper};
use crate::evict::host::{Host, Sample, hash_key};
use crate::evict::judge::{Candidate, Trail, nominate};
use crate::evict::young::YoungKey;
use crate::policy::{Facts, History, Objective, Policy, Rank, Usage};
use crate::scope::Key;

/// Bounds the work for one victim.
const YOUNG_PER_VICTIM: usize = 16;
/// The bar is kept true by one sample for this many young victims, taken a batch at a time.
const YOUNG_PER_SAMPLE: i32 = 32;
const MAX_SAMPLES_OWED: i32 = 16;
/// Nor does it hold for longer than this.
const SAMPLE_LIFE_MS: f64 = 1000.0;
/// A young key's true rank may be this many times the bar.
const YOUNG_RANK_SLACK: f64 = 1.5;

/// A young key under the bar.
#[derive(Clone)]
pub(super) struct Ripe {
    /// Its size was taken from the write, and may be far out.
    candidate: Candidate,
    mark: u16,
}

/// The samples that young victims owe to the bar.
#[derive(Debug, Clone, Default)]
pub(super) struct Debt {
    victims: i32,
    sampled_at_ms: f64,
}

impl Debt {
    #[inline]
    pub fn note_victim(&mut self) {
        self.victims += 1;
    }

    #[inline]
    pub fn note_sample(&mut self, now_ms: f64) {
        self.victims = (self.victims - YOUNG_PER_SAMPLE).max(-MAX_SAMPLES_OWED * YOUNG_PER_SAMPLE);
        self.sampled_at_ms = now_ms;
    }

    #[inline]
    pub fn is_due(&self, now_ms: f64) -> bool {
        self.victims >= MAX_SAMPLES_OWED * YOUNG_PER_SAMPLE
            || now_ms > self.sampled_at_ms + SAMPLE_LIFE_MS
    }
}

impl Reaper {
    /// Remembers a new key of about `bytes`, to rank it as soon as it is no longer recent.
    #[inline]
    pub fn note_created(&mut self, key: Key<'_>, bytes: u64, history: Option<&History>) {
        if self.policy() == Policy::Adaptive && history.is_some() {
            let usage = Usage::of(hash_key(history, key), &Facts::default(), history);
            self.young.push(YoungKey { key, bytes, mark: usage.mark() });
            if let Some(recent) = self.appraiser.recent.as_mut().filter(|_| usage.is_recorded()) {
                recent.note_created(usage.recency(), bytes);
            }
        }
    }

    /// Goes through the young keys that have come of age, up to one that is under the bar. The
    /// others are offered to the pool.
    #[inline]
    pub fn ripen(&mut self, host: &mut impl Host, history: Option<&History>) {
        if self.ripe.is_some() {
            return;
        }
        for _ in 0..YOUNG_PER_VICTIM {
            let Some(YoungKey { key, bytes, mark }) = self.young.oldest() else { return };
            let facts = Facts { bytes: Some(bytes), ..Facts::default() };
            let mut sample = Sample::new(key, hash_key(history, key), facts);
            let usage = Usage::of(sample.hash, &facts, history);
            if usage.mark() == mark {
                if self.appraiser.is_recent(usage.recency(), bytes) {
                    return;
                }
                match self.appraiser.judge.rank(&mut sample, host, &usage) {
                    Some(found) if self.bar.saves_search(found.rank.value) => {
                        self.last_ripe_rank = found.rank.value;
                        self.ripe =
                            Some(Ripe { candidate: Candidate::new(&sample, None, 0), mark });
                    }
                    Some(found) => nominate(&mut self.pool, &sample, (found.rank, None), 0),
                    None => {}
                }
            }
            self.young.pop();
            if self.ripe.is_some() {
                // The next one's record is fetched while this one is deleted.
                let next = self.young.oldest().map(|next| hash_key(history, next.key));
                history.zip(next).inspect(|(history, hash)| history.prefetch(*hash));
                return;
            }
        }
    }

    /// For a hunt: the next young key under the bar competes with the samples.
    pub(super) fn offer_young(&mut self, host: &mut impl Host, history: Option<&History>) {
        self.ripen(host, history);
        if let Some(Ripe { candidate, .. }) = self.ripe.take() {
            let rank = Rank { tier: 0, value: self.last_ripe_rank };
            nominate(&mut self.pool, &candidate.sample(), (rank, None), 0);
        }
    }

    #[inline]
    pub(super) fn confirm_ripe(
        &mut self,
        Ripe { mut candidate, mark }: Ripe,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Option<Condemned> {
        let (key, hash) = (candidate.key.as_key(), candidate.hash);
        let mut sample = Sample::new(key, hash, host.lookup(key, Some(&candidate.facts))?);
        let usage = Usage::of(hash, &sample.facts, history);
        (usage.mark() == mark).then_some(())?;
        self.appraiser.judge.check(&sample, host.now_ms(), &usage).ok()?;
        let (bytes, recency) = (sample.bytes(host), usage.recency());
        let resized = match self.appraiser.judge.ranker.objective() {
            Objective::Bytes => 1.0,
            _ => candidate.facts.bytes.unwrap_or(0).max(1) as f64 / bytes.max(1) as f64,
        };
        let rank = Rank { tier: 0, value: self.last_ripe_rank * resized };
        if self.appraiser.is_recent(recency, bytes) {
            return None;
        }
        if !self.bar.saves_search(rank.value / YOUNG_RANK_SLACK) {
            nominate(&mut self.pool, &sample, (rank, None), 0);
            return None;
        }
        candidate.facts = sample.facts;
        let (trail, counted) = (Trail::of(&usage), self.appraiser.may_count(Some(recency)));
        Some(Condemned { candidate, trail, counted, searched: false })
    }
}
