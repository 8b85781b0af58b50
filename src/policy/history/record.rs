//! What is remembered of one key, in 32 bits.
//!
//! ```text
//!  31            16 15       8 7     6    5    3 2   0
//! +----------------+----------+-----+----+------+-----+
//! |  tick of use   |  Morris  |ghost|read| uses | gap |
//! +----------------+----------+-----+----+------+-----+
//! ```

use crate::policy::adaptive::{FIRST_REUSED, WRITTEN};

/// Ages are held below this, so that a 16-bit tick never wraps past a record.
pub const MAX_AGE: u16 = 49_152;

const GHOST: u32 = 1 << 7;
const READ: u32 = 1 << 6;
const CLASS: u32 = 0x3f;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Record(u32);

impl Record {
    pub fn new(tick: u16, counter: u8, class: u8, read: bool) -> Self {
        let flags = if read { READ } else { 0 };
        Self(u32::from(tick) << 16 | u32::from(counter) << 8 | flags | u32::from(class) & CLASS)
    }

    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    pub fn bits(self) -> u32 {
        self.0
    }

    pub fn age(self, now: u16) -> u16 {
        now.wrapping_sub((self.0 >> 16) as u16)
    }

    pub fn tick(self) -> u16 {
        (self.0 >> 16) as u16
    }

    /// Right for ticks that are less than half their range apart.
    pub fn is_older_than(self, other: Self) -> bool {
        self.age((other.0 >> 16) as u16) as i16 > 0
    }

    pub fn with_tick(self, tick: u16) -> Self {
        Self(self.0 & 0xffff | u32::from(tick) << 16)
    }

    pub fn counter(self) -> u8 {
        (self.0 >> 8) as u8
    }

    /// The adaptive policy's class.
    pub fn class(self) -> u8 {
        (self.0 & CLASS) as u8
    }

    /// It has been read or updated again.
    pub fn is_reused(self) -> bool {
        self.class() >= FIRST_REUSED
    }

    /// The same, or overwritten.
    pub fn is_used_twice(self) -> bool {
        self.class() > WRITTEN
    }

    pub fn last_use_was_read(self) -> bool {
        self.0 & READ != 0
    }

    /// The key was asked for once, and has not been stored since.
    pub fn is_unfilled(self) -> bool {
        self.0 & (GHOST | READ | CLASS) == READ
    }

    /// A ghost's key was evicted; its record stays to recognise a return.
    pub fn is_ghost(self) -> bool {
        self.0 & GHOST != 0
    }

    pub fn into_ghost(self) -> Self {
        Self(self.0 | GHOST)
    }
}
