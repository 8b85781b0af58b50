//! Look-aside traffic with Zipf popularity and mixed sizes.

use approx_harness::Client;
use rand::prelude::*;

const DEPTH: usize = 50;

pub struct Site {
    prefix: String,
    /// What follows each SET, such as `EX 600`.
    options: &'static [&'static str],
    rng: SmallRng,
    /// The errors.
    pub refused_writes: Vec<String>,
}

impl Site {
    pub fn new(prefix: &str, options: &'static [&'static str]) -> Self {
        Self {
            prefix: prefix.into(),
            options,
            rng: SmallRng::seed_from_u64(1),
            refused_writes: Vec::new(),
        }
    }

    /// Returns the miss ratio. The reads go to `reader`, or else to the primary.
    pub fn serve(
        &mut self,
        primary: &mut Client,
        mut reader: Option<&mut Client>,
        requests: usize,
    ) -> f64 {
        let mut misses = 0;
        for _ in 0..requests / DEPTH {
            // Of 60,000 pages, by the inverse of Zipf's law with exponent 0.7.
            let pages = [(); DEPTH]
                .map(|()| (1.0 + self.rng.random::<f64>() * 26.13).powf(10.0 / 3.0) as usize);
            let name = |page: &usize| format!("{}{page}", self.prefix);
            let reads = pages.iter().map(|page| ["STRLEN".into(), name(page)]);
            let lengths = reader.as_deref_mut().unwrap_or(primary).run_all(reads);
            let missed = pages.iter().zip(lengths).filter(|(_, length)| length.int() == 0);
            let writes = missed.map(|(page, _)| {
                let words = ["SET".into(), name(page), "v".repeat(200 << (page % 5))];
                words
                    .into_iter()
                    .chain(self.options.iter().map(|&word| word.into()))
                    .collect::<Vec<_>>()
            });
            let replies = primary.try_all(DEPTH, writes);
            reader.is_some().then(|| primary.run("WAIT 1 1000"));
            misses += replies.len();
            self.refused_writes.extend(replies.into_iter().filter_map(Result::err));
        }
        misses as f64 / requests as f64
    }
}
