//! When each logical tick happened, in bounded memory: the older the tick, the coarser the answer.

use std::io::{self, Read, Write};

use crate::policy::codec::{Decoder, Encoder, check};

const MAX_SPANS: usize = 128;

/// The ticks from `first_tick` up to the next span's, and the times of their first and last use.
#[derive(Debug, Clone, Copy)]
struct Span {
    first_tick: u64,
    start_ms: f64,
    end_ms: f64,
}

/// A moment known to lie between two bounds.
#[derive(Debug, Clone, Copy)]
pub struct Moment {
    pub earliest_ms: f64,
    /// Strictly later for a later tick.
    pub likely_ms: f64,
    pub latest_ms: f64,
}

#[derive(Debug, Clone, Default)]
pub struct Timeline {
    spans: Vec<Span>,
    last_tick: u64,
}

impl Timeline {
    /// Notes that keys are being used in `tick`, at `now_ms`.
    #[inline]
    pub fn mark(&mut self, tick: u64, now_ms: f64) {
        match self.spans.last_mut() {
            Some(last) if self.last_tick == tick || now_ms < last.start_ms + 1.0 => {
                last.end_ms = last.end_ms.max(now_ms);
            }
            _ => {
                if self.spans.len() == MAX_SPANS {
                    self.merge_closest(now_ms);
                }
                self.spans.push(Span { first_tick: tick, start_ms: now_ms, end_ms: now_ms });
            }
        }
        self.last_tick = tick;
    }

    #[cold]
    fn merge_closest(&mut self, now_ms: f64) {
        let blur = |at: usize| {
            let (older, newer) = (self.spans[at], self.spans[at + 1]);
            (newer.end_ms - older.start_ms) / (now_ms - newer.end_ms + 1.0)
        };
        let pairs = (0..self.spans.len() - 1).map(|at| (blur(at), at));
        if let Some((_, at)) = pairs.min_by(|a, b| a.0.total_cmp(&b.0)) {
            let newer = self.spans.remove(at + 1);
            self.spans[at].end_ms = newer.end_ms;
        }
    }

    pub fn moment(&self, tick: u64, current_tick: u64) -> Option<Moment> {
        let at = self.spans.partition_point(|span| span.first_tick <= tick).checked_sub(1)?;
        let span = self.spans[at];
        let end_tick = self.spans.get(at + 1).map_or(current_tick + 1, |next| next.first_tick);
        let share = (tick - span.first_tick) as f64 / (end_tick - span.first_tick) as f64;
        // The added half millisecond keeps ticks in order under a clock that has not moved.
        let likely_ms = span.start_ms + share * (span.end_ms - span.start_ms + 0.5);
        Some(Moment { earliest_ms: span.start_ms, likely_ms, latest_ms: span.end_ms })
    }

    /// The first tick that can hold a use at or after `ms`.
    pub fn tick_at(&self, ms: f64, current_tick: u64) -> u64 {
        let at = self.spans.partition_point(|span| span.end_ms < ms);
        self.spans.get(at).map_or(current_tick + 1, |span| span.first_tick)
    }

    pub fn shift(&mut self, ms: f64) {
        for span in &mut self.spans {
            span.start_ms += ms;
            span.end_ms += ms;
        }
    }

    pub fn start_ms(&self) -> Option<f64> {
        self.spans.first().map(|span| span.start_ms)
    }

    pub fn memory_bytes(&self) -> usize {
        self.spans.capacity() * size_of::<Span>()
    }
}

impl Timeline {
    pub fn save(&self, out: &mut Encoder<impl Write>) -> io::Result<()> {
        out.u32(self.spans.len() as u32)?;
        self.spans.iter().try_for_each(|span| {
            out.u64(span.first_tick)?;
            out.f64(span.start_ms)?;
            out.f64(span.end_ms)
        })
    }

    /// Times are moved back if they lie ahead of `now_ms`, as on a clock that starts with its process.
    pub fn load(from: &mut Decoder<impl Read>, tick: u64, now_ms: f64) -> io::Result<Self> {
        let count = from.u32()? as usize;
        check(count <= MAX_SPANS, "too many spans of time")?;
        let span =
            |_| Ok(Span { first_tick: from.u64()?, start_ms: from.f64()?, end_ms: from.f64()? });
        let spans = (0..count).map(span).collect::<io::Result<Vec<_>>>()?;
        let last = spans.last().copied();
        let ordered = spans.is_sorted_by(|a, b| a.first_tick < b.first_tick);
        check(ordered && last.is_none_or(|span| span.first_tick <= tick), "ticks out of order")?;
        let ahead_ms = last.map_or(0.0, |span| (span.end_ms - now_ms).max(0.0));
        let mut timeline = Self { spans, last_tick: tick };
        timeline.shift(-ahead_ms);
        Ok(timeline)
    }
}
