//! The envelope of serialized sketches: magic, version, little-endian fields, CRC-32.

use crate::Error;

const VERSION: u8 = 1;
/// Above the largest blob that this library writes: two sketches of the most buckets.
pub const MAX_BLOB_BYTES: usize = 1 << 20;

pub(super) struct Writer(Vec<u8>);

impl Writer {
    pub fn new(magic: &[u8; 4]) -> Self {
        Self([magic.as_slice(), &[VERSION]].concat())
    }

    pub fn u32(&mut self, value: u32) {
        self.0.extend(value.to_le_bytes());
    }

    pub fn f64(&mut self, value: f64) {
        self.0.extend(value.to_le_bytes());
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.u32(crc32fast::hash(&self.0));
        self.0
    }
}

pub(super) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn open(blob: &'a [u8], magic: &[u8; 4]) -> Result<Self, Error> {
        if blob.len() > MAX_BLOB_BYTES {
            return Err(Error::DamagedBlob("longer than the limit of 1048576 bytes"));
        }
        let (body, checksum) = blob.split_last_chunk().ok_or(Error::DamagedBlob("cut short"))?;
        let mut reader = Self(body);
        if &reader.take()? != magic {
            return Err(Error::DamagedBlob("wrong magic bytes"));
        }
        if crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
            return Err(Error::DamagedBlob("wrong checksum"));
        }
        match reader.take()? {
            [VERSION] => Ok(reader),
            [other] => Err(Error::UnknownVersion(other)),
        }
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Error::DamagedBlob("cut short"))?;
        self.0 = rest;
        Ok(*bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Error> {
        self.take().map(u32::from_le_bytes)
    }

    pub fn f64(&mut self) -> Result<f64, Error> {
        self.take().map(f64::from_le_bytes)
    }

    pub fn finish(self) -> Result<(), Error> {
        if self.0.is_empty() { Ok(()) } else { Err(Error::DamagedBlob("trailing bytes")) }
    }
}
