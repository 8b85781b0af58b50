//! An upper bound on the bytes of each prefix, in memory that does not depend on their number.
//!
//! It is a count-min sketch of what the last pass of the scan met, plus all that was written since.
//! Deletions do not lower it, so each pass builds another to take its place.

/// With fewer cells a small prefix would too often share both of its own with large ones.
const CELLS_PER_LIMIT: u64 = 64;
const KEYS_PER_CELL: u64 = 8;
/// At the most, the two sketches take a megabyte.
const WIDTHS: (u64, u64) = (256, 1 << 15);

#[derive(Clone)]
struct CountMin {
    /// Two rows, one after the other.
    cells: Vec<u64>,
    total: u64,
}

impl CountMin {
    fn new(width: u64, mut cells: Vec<u64>) -> Self {
        let width = width.clamp(WIDTHS.0, WIDTHS.1).next_power_of_two();
        cells.clear();
        cells.resize(2 * width as usize, 0);
        cells.shrink_to_fit();
        Self { cells, total: 0 }
    }

    fn width(&self) -> usize {
        self.cells.len() / 2
    }

    /// Raises the prefix's two cells only as far as its new bound, and returns that.
    fn add(&mut self, hash: u64, bytes: u64) -> u64 {
        let width = self.width();
        let places = [hash as usize & (width - 1), width + ((hash >> 32) as usize & (width - 1))];
        let bound = self.cells[places[0]].min(self.cells[places[1]]).saturating_add(bytes);
        places.into_iter().for_each(|at| self.cells[at] = self.cells[at].max(bound));
        self.total = self.total.saturating_add(bytes);
        bound
    }
}

#[derive(Clone)]
pub(super) struct PrefixSizes {
    current: CountMin,
    /// `None` while the pass under way began without it.
    next: Option<CountMin>,
    /// The cells of the sketch before `current`. Freeing them and allocating others would move the
    /// host's memory at each pass, and so call for another pass.
    spare_cells: Vec<u64>,
}

impl Default for PrefixSizes {
    fn default() -> Self {
        Self { current: CountMin::new(0, Vec::new()), next: None, spare_cells: Vec::new() }
    }
}

impl PrefixSizes {
    /// Returns the prefix's bound.
    pub fn note_written(&mut self, hash: u64, bytes: u64) -> u64 {
        self.next.iter_mut().for_each(|next| _ = next.add(hash, bytes));
        self.current.add(hash, bytes)
    }

    /// Returns the bound on what this pass has met of the prefix.
    pub fn note_scanned(&mut self, hash: u64, bytes: u64) -> u64 {
        self.next.as_mut().map_or(0, |next| next.add(hash, bytes))
    }

    /// `bytes` and `keys` are the most that the scope is thought to hold.
    pub fn begin_pass(&mut self, bytes: u64, keys: u64, limit: u64) {
        let bytes = bytes.max(self.current.total);
        let width =
            (bytes / limit.max(1)).saturating_mul(CELLS_PER_LIMIT).max(keys / KEYS_PER_CELL);
        self.next = Some(CountMin::new(width, std::mem::take(&mut self.spare_cells)));
    }

    pub fn end_pass(&mut self) {
        if let Some(next) = self.next.take() {
            self.spare_cells = std::mem::replace(&mut self.current, next).cells;
        }
    }

    /// Whether so much has been added that a wider sketch is needed to tell prefixes apart.
    pub fn is_crowded(&self, limit: u64) -> bool {
        let width = self.current.width() as u64;
        width < WIDTHS.1 && self.current.total / limit.max(1) > 4 * width / CELLS_PER_LIMIT
    }

    pub fn memory_bytes(&self) -> usize {
        let sketches = self.next.iter().chain([&self.current]);
        let cells: usize = sketches.map(|own| own.cells.len()).sum();
        (cells + self.spare_cells.len()) * size_of::<u64>()
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_limit_of_zero_is_no_error() {
        let mut sizes = PrefixSizes::default();
        sizes.note_written(1, 5000);
        assert!(sizes.is_crowded(0));
        sizes.begin_pass(5000, 1, 0);
    }

    #[test]
    fn a_bound_is_never_low_and_seldom_far_too_high() {
        const LIMIT: u64 = 1 << 20;
        let mut rng = SmallRng::seed_from_u64(1);
        let hashes: Vec<u64> = (0..100_000).map(|_| rng.random()).collect();
        let mut sizes = PrefixSizes::default();
        hashes.iter().for_each(|&hash| _ = sizes.note_written(hash, 5000));
        assert!(sizes.is_crowded(LIMIT));
        sizes.begin_pass(500_000_000, 0, LIMIT);
        hashes.iter().for_each(|&hash| _ = sizes.note_scanned(hash, 5000));
        sizes.note_written(hashes[0], LIMIT);
        sizes.end_pass();
        let bounds: Vec<_> = hashes.iter().map(|&hash| sizes.note_written(hash, 0)).collect();
        assert!(bounds[0] >= LIMIT + 5000 && bounds.iter().all(|&bound| bound >= 5000));
        assert_eq!(bounds.iter().filter(|&&bound| bound > LIMIT / 8).count(), 1);
        assert!(!sizes.is_crowded(LIMIT) && sizes.memory_bytes() <= 1 << 20);
    }
}
