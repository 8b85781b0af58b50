use std::fmt;

/// Why the engine refused an input. A refused call changes nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// A parameter is outside what it accepts.
    OutOfRange {
        /// The parameter.
        name: &'static str,
        /// Its range, in words.
        accepts: &'static str,
    },
    /// Two sketches of different accuracy cannot be merged.
    AccuracyMismatch,
    /// A serialized sketch is damaged.
    DamagedBlob(&'static str),
    /// A serialized sketch has a format version that this release does not know.
    UnknownVersion(u8),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfRange { name, accepts } => write!(f, "{name} must be {accepts}"),
            Self::AccuracyMismatch => f.write_str("the sketches differ in accuracy"),
            Self::DamagedBlob(cause) => write!(f, "damaged sketch: {cause}"),
            Self::UnknownVersion(version) => {
                write!(f, "sketch format version {version} is unknown to this release")
            }
        }
    }
}

impl std::error::Error for Error {}

pub(crate) fn require(holds: bool, name: &'static str, accepts: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::OutOfRange { name, accepts }) }
}
